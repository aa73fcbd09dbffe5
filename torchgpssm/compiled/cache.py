"""Where machine code is kept between runs. A miss prints a notice, as compiling is slow.

Each entry is one file. Its name holds all that decides the code, and it starts with a checksum.
"""

import functools
import hashlib
import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, compiler, serialize


def _sources() -> bytes | None:
    """A digest of all the loops' files. numba itself looks at a function's own file only."""
    try:
        paths = sorted(Path(__file__).parent.glob("*.py"))
        return _checksum(b"".join(path.read_bytes() for path in paths)) if paths else None
    except OSError:
        return None


def _checksum(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


# Taken before any loop is imported, since an upgrade can come before its first call.
_IMPORTED = _sources()


class Cache(caching.NullCache):
    """In place of `cache=True`. A damaged file or a full disk costs a compilation, and no more."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.name = f"{function.__module__}.{function.__qualname__}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(OSError):
            if path := self._path(sig, target_context.codegen()):
                checksum, code = (stored := path.read_bytes())[:32], stored[32:]
                if checksum == _checksum(path.name.encode() + code):
                    result: Any = compiler.CompileResult
                    return result._rebuild(target_context, *pickle.loads(code))
        _say_compiling()
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals or not (path := self._path(sig, cres.codegen)):
            return
        code, partial = serialize.dumps(cres._reduce()), path.with_name(f"{uuid.uuid4()}.part")
        try:
            partial.write_bytes(_checksum(path.name.encode() + code) + code)
            os.replace(partial, path)
        except OSError:
            with suppress(OSError):
                partial.unlink()

    def _path(self, sig: Any, codegen: Any) -> Path | None:
        if not (_IMPORTED and _sources() == _IMPORTED and (folder := _cache_folder())):
            return None
        config: Any = numba.config
        versions = (sys.version, numba.__version__, llvmlite.__version__)
        key = (_IMPORTED, versions, codegen.magic_tuple(), bool(config.BOUNDSCHECK), sig)
        return folder / f"{self.name}-{_checksum(repr(key).encode()).hex()[:32]}.nbc"


@functools.cache
def _say_compiling() -> None:
    kept = "They are kept for later runs."
    lost = "No folder is writable: set NUMBA_CACHE_DIR to keep them for later runs."
    print(
        "torchgpssm is compiling its CPU loops, which takes up to 30 s.",
        kept if _cache_folder() else lost,
        file=sys.stderr,
        flush=True,
    )


@functools.cache
def _cache_folder() -> Path | None:
    for folder in _possible_folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            # On Windows, `tempfile` takes a refusal for a name in use, and tries 2³¹ more.
            (trial := folder / f"{uuid.uuid4()}.part").write_bytes(b"")
            trial.unlink()
            return folder
    return None


def _possible_folders() -> Iterator[Path]:
    if chosen := numba.config.CACHE_DIR:  # type: ignore[attr-defined]
        yield Path(chosen) / "torchgpssm-loops"  # No name that could be imported.
    yield Path(__file__).parent / "__pycache__"
    with suppress(RuntimeError):
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchgpssm"
    with suppress(OSError, AttributeError):
        # Cached code is run, so a shared temporary folder will do only if it is ours alone.
        private = Path(tempfile.gettempdir()) / f"torchgpssm-{os.getuid()}"
        private.mkdir(mode=0o700, exist_ok=True)
        status = private.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            yield private
