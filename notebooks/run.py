"""Run the notebooks and store their outputs; with --quick, only check that they run."""

import argparse
import os
import re
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent


def without_locations(notebook: nbformat.NotebookNode) -> None:
    """A warning's file and line mean nothing to a reader."""
    for cell in notebook.cells:
        for output in cell.get("outputs", ()):
            if output.get("name") == "stderr":
                output.text = re.sub(
                    r"(?m)^\S+:\d+: (\w*Warning: .*\n)(  .*\n)?", r"\1", output.text
                )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("paths", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    options = parser.parse_args()
    os.environ["TORCHGPSSM_QUICK"] = "1" if options.quick else ""
    for path in options.paths:
        notebook = nbformat.read(path, as_version=4)
        NotebookClient(notebook, timeout=1800, record_timing=False).execute()
        if not options.quick:
            without_locations(notebook)
            nbformat.write(notebook, path)
        print(f"{path.name} ran")
