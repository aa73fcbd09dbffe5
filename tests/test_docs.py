"""The manual's examples run as printed, its links lead somewhere, and imports point one way."""

import ast
import re
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    "array_types", "host", "errors", "limits", "graphs", "arguments", "ranks", "linalg", "modes",
    "randomness", "data", "compiled", "tracing", "model", "blackbox", "direct", "smc", "backends",
    "samplers", "storage", "prediction", "physics", "diagnostics", "control", "fits", "compat",
    "posterior", "learning", "online", "search", "systems", "plots", "__init__", "demo",
]  # fmt: skip


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_python_blocks_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for block in blocks(page):
            exec(compile(block, page.name, "exec"), names)
    plt.close("all")
    assert "tg" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\(([^)#:]+)#?([^):]*)\)", page.read_text(encoding="utf-8")
    ):
        path = page.parent / target
        assert path.exists(), target
        if anchor:
            assert f"# {anchor.replace('-', ' ')}\n" in path.read_text(encoding="utf-8").lower()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_files_that_a_page_names_exist(page):
    for name in re.findall(r"`([a-z_/]+\.py)`", page.read_text(encoding="utf-8")):
        assert (ROOT / name).exists() or (ROOT / "torchgpssm" / name).exists(), name


def test_the_compiled_loops_know_neither_torch_nor_the_model():
    allowed = ("torchgpssm.compiled", "torchgpssm.array_types")
    for path in (ROOT / "torchgpssm" / "compiled").glob("*.py"):
        names = re.findall(r"^\s*(?:from|import) (\S*torch\S*)", path.read_text("utf-8"), re.M)
        assert all(name.startswith(allowed) for name in names), path.name


def imports_of(path):
    """The package's modules that a file imports, anywhere in it."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, (ast.Import, ast.ImportFrom)):
            base = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for name in (base + alias.name for alias in node.names):
                parts = Path(*name.split("."))
                options = [f"{parts}.py", f"{parts}/__init__.py", f"{parts.parent}.py"]
                options.append(f"{parts.parent}/__init__.py")
                if name.startswith("torchgpssm"):
                    yield next(ROOT / option for option in options if (ROOT / option).exists())


def test_imports_point_one_way_and_form_no_circle():
    def layer(path):
        return LAYERS.index(path.relative_to(ROOT).parts[1].removesuffix(".py"))

    graph = {path: set(imports_of(path)) for path in (ROOT / "torchgpssm").rglob("*.py")}
    for path, imported in graph.items():
        assert not [other for other in imported if layer(other) > layer(path)], path
    TopologicalSorter(graph).prepare()
    graph[ROOT / "torchgpssm" / "model" / "base.py"].add(ROOT / "torchgpssm" / "model" / "gpssm.py")
    with pytest.raises(CycleError):
        TopologicalSorter(graph).prepare()


def test_no_private_name_of_torch_is_used():
    for path in (ROOT / "torchgpssm").rglob("*.py"):
        assert not re.search(r"\btorch(\.\w+)*(\.| import )_[a-zA-Z]", path.read_text("utf-8")), (
            path.name
        )
