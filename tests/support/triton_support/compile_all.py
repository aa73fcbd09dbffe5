"""Prints what the compiler makes of every kernel, given an architecture and `model:points`.

The interpreter and the compiler cannot share a process, so tests run this in one of its own:

    cd tests && python -m triton_support.compile_all 90 default:100
"""

import json
import re
import sys
from contextlib import suppress
from unittest import mock

import torchgpssm as tg
from torchgpssm.backends.interface import Backend
from torchgpssm.backends.triton import availability
from torchgpssm.backends.triton.backend import TritonBackend
from torchgpssm.backends.triton.first_use import FIRST_USES
from triton_support import problems
from triton_support.compiler import compiling, machine_code


def launch_everything(name, points, lengths):
    """No kernel runs, so what follows one fails on what it did not write."""
    given = problems.problem(name, lengths=lengths, points=points)
    given.model.backend = "triton"
    with suppress(tg.NumericalError):
        problems.density(given)
    with mock.patch.object(TritonBackend, "prior_of", Backend.prior_of):
        for work in (problems.swept, problems.filtered, problems.simulated):
            with suppress(tg.NumericalError, tg.GPSSMWarning):
                work(given)


def facts(compiled):
    lines = compiled.asm["ttir"].splitlines()
    typed = [re.sub(r"loc\(.*|inputPrecision = \w+", "", line) for line in lines]
    # The random numbers come in float32, and may only be loaded and widened.
    harmless = ("tt.func", "tt.addptr", "tt.splat", "tt.load", "tt.broadcast", "arith.extf")
    narrowed = [line for line in typed if "f32" in line and not any(w in line for w in harmless)]
    widened = {m[1] for line in typed if (m := re.search(r"arith.extf (%\S+)", line))}
    loaded = {m[1] for line in typed if (m := re.search(r"(%\S+) = tt.load", line))}
    # A 32-bit index can only come from an argument, a cut, or the program's number.
    signature = next(line for line in lines if "tt.func" in line)
    numbers = [m[1] for line in typed if (m := re.search(r"(%\S+) = tt.get_(program|num)", line))]
    uses = [
        line for line in typed for n in numbers if re.search(rf"= .*{re.escape(n)}\b(?!\.)", line)
    ]
    short = [line for line in typed if "arith.trunci" in line]
    short += re.findall(r"\S+: i32", signature) + [use for use in uses if "arith.extsi" not in use]
    return {
        "kernel": compiled.name,
        "float32": narrowed + sorted(widened - loaded),
        "short_indexes": short,
        "waits": len(re.findall(r"\b(atom|red)\.", compiled.asm["ptx"])),
        **machine_code(compiled)._asdict(),
    }


def main(architecture, *models):
    for model in models:
        name, points = model.split(":")
        with (
            mock.patch.object(FIRST_USES, "fault", lambda *arguments: None),
            mock.patch.object(availability, "obstacle_on", lambda device: None),
            compiling(int(architecture)) as found,
        ):
            # Other sizes must compile nothing new.
            for lengths in ((5, 2), (17,)):
                launch_everything(name, int(points), lengths)
        for compiled in found.values():
            print(json.dumps({"model": model, **facts(compiled)}))


if __name__ == "__main__":
    main(*sys.argv[1:])
