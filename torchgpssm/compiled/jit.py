"""How the loops are compiled and called.

They allocate nothing, so they need no reference counts. Gaps and failures are NaN, which rules out
fastmath, and division by zero gives inf and does not raise.
"""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

import numba
from numba.core import codegen, compiler, registry, types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from torchgpssm.compiled.cache import Cache

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def helper(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make `function` callable from compiled code, with positional arguments."""
    return _register(function, "noinline")


def inlined(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The same for a function whose arguments would take longer to pass than its work does."""
    return _register(function, "alwaysinline")


def _register(function: Callable[Arguments, Result], attribute: str) -> Callable[Arguments, Result]:
    """Like numba's `register_jitable`, which would take three times as long over a first fit.

    That one optimises a helper and makes its machine code, and does so again within each caller,
    and for each constant that it is called with. Here it is done once, within the `Loop`.
    """

    @functools.cache
    def translated(kinds: tuple[Any, ...]) -> Any:
        typing, target = registry.cpu_target.typing_context, registry.cpu_target.target_context
        library = _Unfinished(target.codegen(), function.__name__)
        library.attribute = attribute
        flags: Any = compiler.Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.nrt, flags.error_model = False, "numpy"
        return compiler.compile_extra(typing, target, function, kinds, None, flags, {}, library)

    class Typing(AbstractTemplate):
        key = function

        def generic(self, args: tuple[Any, ...], kws: object) -> Any:
            return translated(tuple(map(types.unliteral, args))).signature

    infer_global(function, types.Function(Typing))

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = translated(signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, values)

    return function


class _Unfinished(codegen.JITCodeLibrary):
    """Code that is only ever linked into other code."""

    attribute: str

    def add_ir_module(self, ir_module: Any) -> None:
        for function in ir_module.functions:
            if not function.is_declaration and function.linkage in ("", "external"):
                function.attributes.add(self.attribute)
                # The loops that matter are vectors already. Unrolling the rest only takes time.
                function.attributes.add("optsize")
        super().add_ir_module(ir_module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def is_disabled() -> bool:
    """Whether NUMBA_DISABLE_JIT is set. Vector code has no meaning in plain Python."""
    return bool(numba.config.DISABLE_JIT)  # type: ignore[attr-defined]


class Loop(Generic[Arguments, Result]):
    """A function that Python calls. It releases the GIL, and compiles once, at its first call.

    Later calls must bring the same types: C-contiguous, writable arrays of the same dtypes.
    """

    def __init__(self, function: Callable[Arguments, Result]) -> None:
        self.function = function
        self._compiled: Callable[Arguments, Result] | None = None

    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if self._compiled is None:
            kinds = tuple(numba.typeof(value) for value in args)
            self._compiled = _interruptibly(lambda: self._build(kinds))
        return self._compiled(*args, **kwargs)

    def _build(self, kinds: tuple[Any, ...]) -> Callable[Arguments, Result]:
        with _building:
            if self._compiled is None:
                private: dict[str, Any] = {"_nrt": False, "no_cfunc_wrapper": True}
                dispatcher: Any = numba.njit(
                    self.function, nogil=True, error_model="numpy", **private
                )
                dispatcher._cache = Cache(self.function)
                dispatcher.compile(kinds)
                dispatcher.disable_compile()
                self._compiled = dispatcher
            return self._compiled


_building = threading.Lock()
if hasattr(os, "register_at_fork"):
    # A child forked in the middle of a compilation would wait for numba's lock for ever.
    os.register_at_fork(
        before=_building.acquire,
        after_in_parent=_building.release,
        after_in_child=_building.release,
    )


def _interruptibly(work: Callable[[], Result]) -> Result:
    """Wait for `work` in another thread, since LLVM holds back or swallows Ctrl-C."""
    outcome: list[Any] = []
    done = threading.Event()

    def run() -> None:
        try:
            outcome.append(work())
        except Exception as error:
            outcome.append(error)
        finally:
            done.set()

    threading.Thread(target=run, name="torchgpssm-compile").start()
    while not done.wait(0.1):
        pass
    if isinstance(outcome[0], Exception):
        raise outcome[0]
    return outcome[0]
