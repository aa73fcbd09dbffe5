"""Run the notebooks and store their outputs; with --quick, only check that they run."""

import argparse
import os
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent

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
            nbformat.write(notebook, path)
        print(f"{path.name} ran")
