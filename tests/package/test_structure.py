"""Imports point one way, names have one meaning, and private names of torch are accounted for."""

import ast
import re
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import gpytorch
import pytest
import torch

ROOT = Path(__file__).parents[2]
LIBRARIES = ("torch", "gpytorch")
LAYERS = [
    "array_types", "host", "errors", "limits", "printing", "graphs", "arguments", "ranks",
    "linalg", "modes",
    "leniency", "randomness", "data", "compiled", "tracing", "model", "blackbox", "direct", "smc",
    "backends", "samplers", "storage", "prediction", "physics", "diagnostics", "control", "fits",
    "compat", "posterior", "learning", "online", "search", "systems", "plots", "__init__", "demo",
]  # fmt: skip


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


# The private names of torch and GPyTorch on which the package relies, each with its reason.
PRIVATE_NAMES = {
    "_apply": "`.to()` must convert priors, and refuse an unsupported device; it has no hook",
    "_base": "a tape must follow a write into a view, and nothing public names a view's tensor",
    "_batch_shape": "a file needs a kernel's own batch shape, and not that of its parts as well",
    "_buffers": "a posterior's `trajectories` is both a buffer and a property",
    "_chi2": "torch's Student-t builds it at once, which waits for a GPU",
    "_constraints": "files and LBFGS need a module's own constraints, and not its children's",
    "_extra_state": "the key under which torch puts `get_extra_state` in a state dict",
    "_forward_hooks": "a hook changes what a module computes, so a kept member must notice it",
    "_is_all_true": "distributions check their arguments with it, which a tape must pass over",
    "_load_from_state_dict": "unlike a registered hook, it also serves objects from old pickles",
    "_modules": "pickles hold a module's children there, and a fingerprint reads them fast",
    "_parameters": "as for `_modules`",
    "_priors": "GPyTorch's `named_priors` counts a shared kernel twice, and skips plain modules",
    "_save_to_state_dict": "as for `_load_from_state_dict`",
    "_transform": "a constraint has no public getter for its transform",
    "_version": "torch's count of in-place changes tells cheaply that a long tensor has changed",
}


def private_names_in(source):
    """Those that it reads, defines or quotes, and that an object of those libraries has."""
    owners = [
        torch,
        torch.Tensor,
        torch.nn.Module(),
        torch.distributions.StudentT(3.0),
        torch.optim.LBFGS([torch.ones(1)]),
        gpytorch.kernels.RBFKernel(),
        gpytorch.constraints.Positive(),
        gpytorch.priors.NormalPrior(0.0, 1.0),
    ]
    tree, used, own = ast.parse(source), set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            used.add(node.attr)
            if isinstance(node.ctx, ast.Store):
                own.add(node.attr)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            used.add(node.value)
        elif isinstance(node, ast.ImportFrom) and node.module.split(".")[0] in LIBRARIES:
            used |= {*node.module.split("."), *(alias.name for alias in node.names)}
        elif isinstance(node, ast.ClassDef):
            methods = {part.name for part in node.body if isinstance(part, ast.FunctionDef)}
            (used if node.bases else own).update(methods)
    names = {name for name in used - own if re.fullmatch(r"_[a-zA-Z]\w*", name)}
    return {n for n in names if n == "_extra_state" or any(hasattr(o, n) for o in owners)}


def test_no_private_name_of_torch_is_used_but_those_listed():
    sources = [path.read_text("utf-8") for path in (ROOT / "torchgpssm").rglob("*.py")]
    assert set().union(*map(private_names_in, sources)) == set(PRIVATE_NAMES)
    planted = "from torch._dynamo import reset\nx._base, getattr(x, '_backward_hooks')"
    assert private_names_in(planted) == {"_dynamo", "_base", "_backward_hooks"}


def test_no_two_classes_have_one_name():
    trees = [ast.parse(path.read_text("utf-8")) for path in (ROOT / "torchgpssm").rglob("*.py")]
    names = Counter(n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
