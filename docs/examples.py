"""Run the manual's examples, and store what they print and draw.

In a page, a `text` block that follows a `python` block is what that code prints, and an image
that follows them is the figure that it draws. A line of three dots stands for any lines.
"""

import argparse
import contextlib
import io
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import torch

import torchgpssm as tg

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
_EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(\n```text\n(?P<text>.*?)```\n)?"
    r"(\n!\[[^\n]*\]\((?P<image>[^)]*images/[^)]+)\))?",
    re.DOTALL,
)
_NUMBER = re.compile(r"[-+]?\d+(?:\.(\d*))?(?:e([-+]\d+))?")
# Rounding differs between machines, and a fit carries that into other random draws. So a number
# may be off by this share, or by so many units of its last digit if it is not a whole number.
_SHARE, _UNITS = 0.25, 10


class Example(NamedTuple):
    match: re.Match[str]
    printed: str  # with any warnings


def run(page: Path) -> Iterator[Example]:
    """Each of its examples in turn, in an empty folder. The figures stay open until the next."""
    names: dict[str, object] = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), torch.random.fork_rng():
        torch.manual_seed(0)
        for match in _EXAMPLE.finditer(page.read_text(encoding="utf-8")):
            with contextlib.redirect_stdout(out := io.StringIO()), warnings.catch_warnings():
                warnings.simplefilter("always", tg.GPSSMWarning)
                warnings.showwarning = _print_warning
                exec(compile(match["code"], page.name, "exec"), names)
            yield Example(match, out.getvalue())
            plt.close("all")


def _print_warning(message: Warning | str, category: type[Warning], *place: object) -> None:
    if issubclass(category, tg.GPSSMWarning):
        print(f"GPSSMWarning: {message}")


def agrees(shown: str | None, printed: str) -> bool:
    """An example that shows no output may print anything but a warning."""
    if shown is None:
        return "GPSSMWarning: " not in printed
    return _lines_agree(shown.strip().splitlines(), printed.strip().splitlines())


def _lines_agree(shown: list[str], printed: list[str]) -> bool:
    if not shown:
        return not printed
    if shown[0].strip() == "...":
        return any(_lines_agree(shown[1:], printed[skip:]) for skip in range(len(printed) + 1))
    if not printed or _words(shown[0]) != _words(printed[0]):
        return False
    pairs = zip(_NUMBER.finditer(shown[0]), _NUMBER.finditer(printed[0]), strict=True)
    return all(_is_close(*pair) for pair in pairs) and _lines_agree(shown[1:], printed[1:])


def _words(line: str) -> list[str]:
    return _NUMBER.sub("#", line).split()


def _is_close(shown: re.Match[str], printed: re.Match[str]) -> bool:
    a, b = float(shown[0]), float(printed[0])
    unit = 10.0 ** (int(shown[2] or 0) - len(shown[1])) if shown[1] else 0.0
    return abs(a - b) <= max(_SHARE * max(abs(a), abs(b)), _UNITS * unit)


def refresh(page: Path) -> None:
    """An output that is cut short by dots is kept for as long as it agrees."""
    text, changes = page.read_text(encoding="utf-8"), []
    for match, printed in run(page):
        shown = match["text"]
        if match["image"]:
            plt.gcf().savefig(page.parent / match["image"], dpi=90, bbox_inches="tight")
        if shown is not None and not ("\n...\n" in f"\n{shown}" and agrees(shown, printed)):
            changes.append((match.span("text"), re.sub(r"(?m) +$", "", printed)))
        elif not agrees(shown, printed):
            print(f"{page.name} does not show this:\n{printed}")
    for (start, stop), printed in reversed(changes):
        text = text[:start] + printed + text[stop:]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=lambda name: Path(name).resolve(), default=PAGES)
    plt.switch_backend("Agg")
    torch.set_num_threads(1)
    for path in parser.parse_args().pages:
        refresh(path)
        print(f"{path.name} ran")
