"""The manual's examples run and print what it shows, its links lead somewhere, and it is whole."""

import builtins
import importlib.util
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import torchgpssm as tg
from torchgpssm import plots, systems

ROOT = Path(__file__).parents[2]
_spec = importlib.util.spec_from_file_location("examples", ROOT / "docs" / "examples.py")
_spec.loader.exec_module(examples := importlib.util.module_from_spec(_spec))


def read(page):
    return page.read_text(encoding="utf-8")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


REFERENCE = "\n".join(read(page) for page in examples.PAGES if page.parent.name == "reference")
WITH_EXAMPLES = [
    pytest.param(page, marks=[pytest.mark.slow] * (page != ROOT / "README.md"), id=name_of(page))
    for page in examples.PAGES
    if "```python" in read(page)
]


@pytest.mark.parametrize("page", WITH_EXAMPLES)
def test_python_blocks_run_in_order_and_print_what_is_shown(page):
    ran = list(examples.run(page))
    assert len(ran) == read(page).count("```python")
    for match, printed in ran:
        assert examples.agrees(match["text"], printed), f"{match[0]}\nprinted:\n{printed}"


SHOWN = "Output  RMSE  Rows\n...\ny       0.52   300\n"


@pytest.mark.parametrize(
    ("shown", "printed", "agrees"),
    [
        (SHOWN, "Output RMSE Rows\nx 1.0 5\nz 2.0 5\ny 0.55 300", True),
        (SHOWN, "Output RMSE Rows\ny 0.95 300", False),
        (SHOWN, "Output RMSE Rows\ny -0.52 300", False),
        (SHOWN, "Output RMSE Rows\ny 0.52 30", False),
        (SHOWN, "Output Error Rows\ny 0.52 300", False),
        (SHOWN, "Output RMSE Rows\ny nan 300", False),
        (SHOWN, "Output RMSE Rows\ny 0.52 300\nGPSSMWarning: stuck", False),
        (SHOWN, "", False),
        (None, "anything", True),
        (None, "GPSSMWarning: stuck", False),
    ],
)
def test_an_output_may_differ_only_a_little_in_its_numbers(shown, printed, agrees):
    assert examples.agrees(shown, printed) == agrees


@pytest.mark.parametrize("page", examples.PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", read(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", read(path).lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], anchor


@pytest.mark.parametrize("page", examples.PAGES, ids=name_of)
def test_the_files_that_a_page_names_exist(page):
    folders = (ROOT, ROOT / "torchgpssm", ROOT / "benchmarks")
    for name in re.findall(r"`([a-z_/]+\.py)`", read(page)):
        assert any((folder / name).exists() for folder in folders), name


def documented():
    """Each object of the reference by its dotted name."""
    for name, members in re.findall(r"<!-- auto\w+: (\S+) ?(.*?) ?-->", REFERENCE):
        for full in (name, *(f"{name}.{member}" for member in members.split())):
            yield full, pkgutil.resolve_name(full)


def test_every_public_name_is_in_the_reference_with_an_example():
    own = [n for n, v in vars(systems).items() if getattr(v, "__module__", "") == systems.__name__]
    names = [*tg.__all__, *(f"plots.{n}" for n in plots.__all__), *(f"systems.{n}" for n in own)]
    entries = dict(documented())
    assert [name for name in names if f"torchgpssm.{name}" not in entries] == []

    code = "\n".join(re.findall(r"```python\n(.*?)```", REFERENCE, re.DOTALL))
    calls = [name.rpartition(".")[2] for name, entry in entries.items() if inspect.isroutine(entry)]
    assert [call for call in calls if f".{call}" not in code and call != "__call__"] == []


def test_every_promised_member_is_in_the_reference():
    table = read(ROOT / "docs" / "interface.md").partition("## Compatibility\n")[0]
    entries = dict(documented())
    text = " ".join([*entries, *(inspect.getdoc(entry) or "" for entry in entries.values())])
    members = {*re.findall(r"`([A-Za-z]\w*)`", table)} - {*dir(builtins)}
    assert [member for member in members if not re.search(rf"\b{member}\b", text)] == []


def test_every_argument_is_explained():
    first_cells = " ".join(re.findall(r"(?m)^\| (`.*?) \|", REFERENCE))
    common, missing = {"self", *re.findall(r"`(\w+)`", first_cells)}, []
    for name, entry in documented():
        is_built = inspect.isclass(entry) and f".{entry.__name__}(" in REFERENCE
        if is_built or inspect.isfunction(entry):
            words = set(re.findall(r"\w+", inspect.getdoc(entry) or ""))
            missing += [
                f"{name}: {a}" for a in {*inspect.signature(entry).parameters} - common - words
            ]
    assert missing == []
