"""A pretend CUDA device, which computes on the CPU and notes what would fail or wait on one.

It says nothing of speed, memory or CUDA's own numerics.
"""

import traceback
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

DEVICE, HOST_GENERATOR = torch.device("cuda", 0), torch.Generator
WAITS = {
    *("item", "tolist", "nonzero", "equal", "allclose", "__bool__", "__int__", "__float__"),
    *("__index__", "__format__", "linalg_solve", "linalg_cholesky", "linalg_svd", "linalg_pinv"),
}
UNSEEN = {"__set__", "untyped_storage", "_has_compatible_shallow_copy_type", "_parse_to", "device"}


def is_there(tensor):
    return getattr(tensor.untyped_storage(), "pretended", False)


def put_there(result):
    for leaf in tree_leaves(result):
        if isinstance(leaf, torch.Tensor):
            leaf.untyped_storage().pretended = True
    return result


class Generator(HOST_GENERATOR):
    device = None

    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.device = torch.device(device)


class Pretence(TorchFunctionMode):
    """`faults` are the lines that CUDA would refuse, and `waits` counts syncs and copies."""

    def __init__(self):
        super().__init__()
        self.faults, self.waits = set(), 0

    def fault(self, what):
        frames = [f for f in traceback.extract_stack() if "torchgpssm" in f.filename]
        self.faults.add(f"{what} at {frames[-1].name}:{frames[-1].lineno}" if frames else what)

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = func.__name__, dict(kwargs or {})
        if name == "__get__":
            field = func.__self__.__name__
            if field in ("device", "is_cuda") and is_there(args[0]):
                return DEVICE if field == "device" else True
            return func(*args)
        if name in UNSEEN:
            return func(*args, **kwargs)
        if name in ("to", "cpu"):
            return self.moved(name, *args, **kwargs)
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        there = any(map(is_there, tensors))
        if there:
            self.check(name, args, tensors)
        if kwargs.get("device") is not None:
            there, kwargs["device"] = torch.device(kwargs["device"]).type == "cuda", "cpu"
        if kwargs.get("generator") and (kwargs["generator"].device.type == "cuda") != there:
            self.fault(f"{name} with another device's generator")
        self.waits += there and name in ("tensor", "as_tensor", "new_tensor")
        result = func(*args, **kwargs)
        return put_there(result) if there and name != "copy_" else result

    def check(self, name, args, tensors):
        indexing = name in ("__getitem__", "__setitem__")
        masks = indexing and any(t.dtype == torch.bool or not t.ndim for t in tensors[1:2])
        self.waits += name in WAITS or masks
        if name in ("numpy", "__array__"):
            self.fault(name)
        elif name not in ("copy_", "expand_as", "view_as", "__deepcopy__", "grad", "backward"):
            strays = [t for t in tensors if t.ndim and not is_there(t)]
            if any(not (indexing and t.dtype == torch.long and t is not args[0]) for t in strays):
                self.fault(f"{name} mixes devices")

    def moved(self, name, tensor, *targets, **options):
        there, dtype = name == "to" and is_there(tensor), options.get("dtype") or tensor.dtype
        for target in (*targets, options.get("device")):
            if isinstance(target, torch.Tensor):
                there, dtype = is_there(target), target.dtype
            elif isinstance(target, (str, torch.device)):
                there = torch.device(target).type == "cuda"
            elif isinstance(target, torch.dtype):
                dtype = target
        crosses = there != is_there(tensor)
        self.waits += crosses
        result = tensor.to(dtype, copy=crosses or options.get("copy", False))
        return put_there(result) if there else result


@contextmanager
def pretend_cuda():
    card = SimpleNamespace(total_memory=2**33)
    with ExitStack() as stack:
        stack.enter_context(mock.patch("torch.Generator", Generator))
        stack.enter_context(mock.patch("torch.cuda.get_device_properties", lambda device: card))
        yield stack.enter_context(Pretence())
