"""Triton's interpreter, under a watch for races and stray addresses.

Any two lanes may be different threads. So within a program, two accesses to one address need a
barrier between them if either is a store. Programs may share no address that one of them writes.
"""

import sys
from contextlib import ExitStack, contextmanager
from unittest import mock

import numpy as np
import torch
from triton.runtime import interpreter

from torchgpssm.backends.triton import launching

BUILDER = interpreter.InterpreterBuilder


class Accesses:
    def __init__(self):
        self.loads, self.stores = set(), set()

    def clash_with(self, places, is_store):
        return not places.isdisjoint(self.stores) or (
            is_store and not places.isdisjoint(self.loads)
        )

    def add(self, places, is_store):
        (self.stores if is_store else self.loads).update(places)


class Watch:
    """`barriers` are the places of those that were passed, and `launches` the kernels' names."""

    def __init__(self, removed_barrier=None):
        self.removed_barrier = removed_barrier
        self.barriers, self.launches = set(), []

    def begin(self, kernel, arguments):
        self.launches.append(kernel.__name__)
        tensors = [value for part in arguments for value in part if torch.is_tensor(value)]
        assert all(tensor.is_contiguous() for tensor in tensors)
        spans = sorted((t.data_ptr(), t.data_ptr() + t.nbytes) for t in tensors if t.numel())
        self.starts, self.stops = np.array(spans, np.uint64).T
        self.program = None
        self.by_others, self.by_program, self.since_barrier = Accesses(), Accesses(), Accesses()

    def access(self, pointers, mask, is_store):
        addresses, mask = np.broadcast_arrays(pointers.data, mask.data)
        addresses = addresses[mask.astype(bool)]
        tensor = np.searchsorted(self.starts, addresses, "right") - 1
        assert ((tensor >= 0) & (addresses < self.stops[tensor])).all(), "a stray address"
        if (program := interpreter.interpreter_builder.grid_idx) != self.program:
            self.by_others.add(self.by_program.loads, False)
            self.by_others.add(self.by_program.stores, True)
            self.program, self.by_program, self.since_barrier = program, Accesses(), Accesses()
        places = set(addresses.tolist())
        assert not is_store or len(places) == len(addresses), "a race of two lanes' stores"
        assert not self.by_others.clash_with(places, is_store), "a race between programs"
        assert not self.since_barrier.clash_with(places, is_store), "a race within a program"
        self.by_program.add(places, is_store)
        self.since_barrier.add(places, is_store)

    def barrier(self):
        frame = sys._getframe()
        while not frame.f_globals["__name__"].startswith("torchgpssm"):
            frame = frame.f_back
        place = (frame.f_code.co_name, frame.f_lineno)
        self.barriers.add(place)
        if place != self.removed_barrier:
            self.since_barrier = Accesses()


@contextmanager
def listing():
    """Only notes the launches, for kernels that really run on a GPU."""
    watch, run = Watch(), launching.run

    def listed_run(kernel, *rest):
        watch.launches.append(kernel.__name__)
        run(kernel, *rest)

    with mock.patch.object(launching, "run", listed_run):
        yield watch


@contextmanager
def watching(removed_barrier=None):
    watch, prepared = Watch(removed_barrier), set()
    run, load, store = launching.run, BUILDER.create_masked_load, BUILDER.create_masked_store

    def watched_run(kernel, programs, arguments, options):
        # These launches are not torch's, and a pretend device has no part in them.
        with torch._C.DisableTorchFunction(), torch.utils._python_dispatch._disable_current_modes():
            watch.begin(kernel, arguments)
            prepared.clear()
            run(kernel, programs, arguments, options)

    def watched_load(builder, pointers, mask, *rest, **options):
        watch.access(pointers, mask, is_store=False)
        return load(builder, pointers, mask, *rest, **options)

    def watched_store(builder, pointers, values, mask, *rest, **options):
        watch.access(pointers, mask, is_store=True)
        return store(builder, pointers, values, mask, *rest, **options)

    def quick_call(function, *arguments, **options):
        # Triton prepares the whole language at each call of a helper, which takes most of the time.
        if (is_tritons := "core" in function.fn.__globals__) not in prepared:
            prepared.add(is_tritons)
            interpreter._patch_lang(function.fn)
        return function.rewrite()(*arguments, **options)

    with ExitStack() as stack:
        for owner, name, replacement in (
            (launching, "run", watched_run),
            (BUILDER, "create_masked_load", watched_load),
            (BUILDER, "create_masked_store", watched_store),
            (BUILDER, "create_barrier", lambda builder: watch.barrier()),
            (interpreter.InterpretedFunction, "__call__", quick_call),
        ):
            stack.enter_context(mock.patch.object(owner, name, replacement))
        yield watch
