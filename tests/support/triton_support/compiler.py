"""Compiles the very launch that a GPU would get, and reads the machine code."""

import re
import subprocess
import tempfile
from contextlib import contextmanager
from typing import NamedTuple
from unittest import mock

import triton
from triton.backends.compiler import GPUTarget
from triton.runtime import driver

from torchgpssm.backends.triton import launching


class NamedTarget:
    """A driver that only names an architecture."""

    def __init__(self, architecture):
        self.architecture = architecture

    def get_current_device(self):
        return self.architecture

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        return GPUTarget("cuda", self.architecture, 32)


@contextmanager
def compiling(architecture, then=None):
    """Gives a dict that fills with the compiled kernels. They only run if `then` runs them."""
    found = {}

    def compile_launch(kernel, programs, arguments, options):
        compiled = kernel.warmup(*arguments, grid=(1,), **options)
        found[compiled.hash] = compiled
        if then is not None:
            then(compiled, programs, arguments)

    driver.set_active(NamedTarget(architecture))
    with mock.patch.object(launching, "run", compile_launch):
        yield found


class MachineCode(NamedTuple):
    registers: int
    spills: int  # instructions that read or write a thread's local memory
    spills_in_inner_loops: int
    matrix_instructions: int


def machine_code(compiled):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        usage, listing = (
            subprocess.check_output(
                [triton.knobs.nvidia.cuobjdump.path, flag, file.name],
                text=True,
                stderr=subprocess.DEVNULL,
            )
            for flag in ("-res-usage", "-sass")
        )
    lines = re.findall(r"/\*([0-9a-f]{4,})\*/\s+(?:@!?U?P\d\s+)?([A-Z]\w*)([^;]*);", listing)
    code = [(int(address, 16), name, operands) for address, name, operands in lines]
    jumps = [
        (int(re.findall(r"0x([0-9a-f]+)", operands)[-1], 16), address)
        for address, name, operands in code
        if name == "BRA"
    ]
    loops = [(target, address) for target, address in jumps if target < address]
    inner = [
        (start, stop)
        for start, stop in loops
        if not any(start <= a and b <= stop and (a, b) != (start, stop) for a, b in loops)
    ]
    spills = [address for address, name, _ in code if name in ("LDL", "STL")]
    return MachineCode(
        registers=int(re.search(r"REG:(\d+)", usage)[1]),
        spills=len(spills),
        spills_in_inner_loops=sum(any(a <= spill <= b for a, b in inner) for spill in spills),
        matrix_instructions=sum(name == "DMMA" for _, name, _ in code),
    )
