"""Every kernel compiles for real GPUs, in float64, with 64-bit indexes and no inner spills."""

import json
import os
import subprocess
import sys

import pytest
from examples import SUPPORT

pytest.importorskip("triton")
pytestmark = pytest.mark.slow
KERNELS = ["filter", "gram", "gram_slopes", "paths", "slopes", "sums", "sweep"]


def compiled_facts(architecture, model):
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    command = [sys.executable, "-m", "triton_support.compile_all", str(architecture), model]
    printed = subprocess.check_output(command, env=environment, cwd=SUPPORT)
    return [json.loads(line) for line in printed.splitlines()]


@pytest.mark.parametrize(
    ("architecture", "model"),
    [
        (90, "four states:100"),
        (90, "default:30"),
        (90, "own mean:7"),
        (90, "multitask:7"),
        (80, "four states:100"),
        (80, "no input:7"),
        (80, "many outputs:7"),
    ],
)
def test_each_kernel_compiles_once_in_float64(architecture, model):
    found = compiled_facts(architecture, model)
    assert sorted(one["kernel"] for one in found) == sorted(f"{name}_kernel" for name in KERNELS)
    for one in found:
        assert not one["float32"] and not one["short_indexes"] and not one["waits"], one
        assert one["matrix_instructions"] or one["kernel"].startswith("gram"), one
        if architecture == 90 and model.startswith(("four states", "default")):
            assert not one["spills_in_inner_loops"], one
