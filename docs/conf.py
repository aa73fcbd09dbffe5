"""Sphinx's settings. The site is built from the repository's root, and opens with the README.

The pages are plain Markdown, so that they read well in the repository too. What only Sphinx
understands is added to them here, as they are read.
"""

import re
import shutil
from pathlib import Path

from sphinx.util.typing import stringify_annotation

import torchgpssm

project, release = "torchgpssm", torchgpssm.__version__
root_doc = "README"
include_patterns = ["README.md", "docs/**", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
nb_execution_mode = "off"
default_role = "literal"
autodoc_typehints = "none"
add_module_names = False
autodoc_member_order = "bysource"
python_use_unqualified_type_names = True
# So that "y, u: ..." stays one entry.
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries = False

html_theme = "furo"
html_title = project
html_show_copyright = False
html_copy_source = False
html_static_path = ["static"]
html_css_files = ["outputs.css"]

CONTENTS = {
    "Tutorials": [f"docs/tutorials/{name}" for name in ("gpssm", "plant", "equations")],
    "Guide": [
        f"docs/{name}"
        for name in (
            *("models", "data", "fitting", "identify", "physics", "prediction", "control"),
            *("pytorch", "deployment", "devices"),
        )
    ],
    "Reference": [
        *(f"docs/reference/{n}" for n in ("models", "fitting", "posterior", "results", "plots")),
        "docs/glossary",
        "docs/interface",
    ],
    "Background": ["docs/method", "docs/benchmarks", "docs/architecture"],
    "Notebooks": ["notebooks/*"],
}
_RESULTS = {"Posterior", "Prediction", "FilterResult", "Smoothed", "Validation", "Summary"}
_RESULTS |= {"LinearModel", "Estimates", "Estimate", "Profile", "Exported"}
# <!-- autoclass: torchgpssm.GPSSM log_prob sample --> stands for that class and those members.
_API = re.compile(r"<!-- (auto\w+): (\S+) ?(.*?) ?-->")
# A type's module, and the shape and dtype of an array.
_TYPE_DETAILS = re.compile(r"\b(\w+\.)+|(?<=ndarray)\[.*?\]\]")


def _directive(found: re.Match[str]) -> str:
    members = f"\n   :members: {', '.join(found[3].split())}" if found[3] else ""
    return f"```{{eval-rst}}\n.. {found[1]}:: {found[2]}{members}\n```"


def _with_directives(app, name: str, source: list[str]) -> None:
    source[0] = _API.sub(_directive, source[0])
    for caption, pages in CONTENTS.items() if name == root_doc else ():
        listed = "\n".join(pages)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:glob:\n:caption: {caption}\n\n{listed}\n```\n"


def _signature(app, what, name, obj, options, signature, annotation):
    """Of the types, only a call's result is shown. The constructors of results are private."""
    if what in ("class", "exception"):
        return ("", None) if signature and obj.__name__ in _RESULTS else None
    result = getattr(obj, "__annotations__", {}).get("return")
    return (signature, _TYPE_DETAILS.sub("", stringify_annotation(result))) if result else None


def _write_index(app, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir) / f"{root_doc}.html", Path(app.outdir) / "index.html")


def setup(app) -> None:
    app.connect("source-read", _with_directives)
    app.connect("autodoc-process-signature", _signature)
    app.connect("build-finished", _write_index)
