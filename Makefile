PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
PYTEST := -m pytest -q -n 2 --dist worksteal

.PHONY: demo test test-slow test-oldest lint docs examples notebooks check-notebooks

demo: $(VENV)/.package
	$(BIN)/python -m torchgpssm.demo

test: $(VENV)/.dev
	$(BIN)/python $(PYTEST) -m "not slow"

test-slow: $(VENV)/.dev
	$(BIN)/python $(PYTEST) -m slow

test-oldest: $(VENV)-oldest/.dev
	$(VENV)-oldest/bin/python $(PYTEST)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy torchgpssm

# Builds the site, which opens at build/html/index.html. A warning is an error.
docs: $(VENV)/.dev
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet --conf-dir docs . build/html

# Runs the manual's examples and stores what they print and draw.
examples: $(VENV)/.dev
	$(BIN)/python docs/examples.py

# Runs the notebooks in full and stores their outputs.
notebooks: $(VENV)/.dev
	$(BIN)/python notebooks/run.py

check-notebooks: $(VENV)/.dev
	$(BIN)/python notebooks/run.py --quick

$(VENV)/.package: setup.cfg constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.package
	$(INSTALL) --editable '.[dev]'
	touch $@

# An environment of its own, with the lowest version of each requirement in setup.cfg.
$(VENV)-oldest/.dev: setup.cfg
	$(PYTHON) -m venv --clear $(VENV)-oldest
	sed -n 's/^ *\([a-z]*\)>=\([0-9.]*\),.*/\1==\2/p' setup.cfg > $(VENV)-oldest/lowest.txt
	$(VENV)-oldest/bin/python -m pip install --quiet --constraint $(VENV)-oldest/lowest.txt -e '.[dev]'
	touch $@
