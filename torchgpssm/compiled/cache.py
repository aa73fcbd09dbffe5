"""Where machine code is kept between runs. A miss prints a notice, as compiling is slow."""

import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching


def cache_for(function: Callable[..., Any]) -> Any:
    """In place of `cache=True`, which raises if it finds no folder and misses changed helpers."""
    return _Cache(function) if _cache_folder() else _NoCache()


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
            tempfile.TemporaryFile(dir=folder).close()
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


@functools.cache
def _fingerprint() -> str:
    """Of all that decides the machine code. numba itself looks at a function's own file only."""
    digest = hashlib.sha256(numba.__version__.encode())
    digest.update(b"checked" * bool(numba.config.BOUNDSCHECK))  # type: ignore[attr-defined]
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


class _Locator(caching._CacheLocator):
    """The fingerprint is in the files' names, so that releases can share a folder."""

    @classmethod
    def from_function(cls, py_func: object, py_file: str) -> "_Locator":
        return cls()

    def get_cache_path(self) -> str:
        return str(_cache_folder())

    def get_source_stamp(self) -> str:
        return _fingerprint()

    def get_disambiguator(self) -> str:
        return _fingerprint()


class _CacheFiles(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)  # type: ignore[assignment]


class _Cache(caching.FunctionCache):
    """A damaged file or a full disk costs a compilation, and no more."""

    _impl_class = _CacheFiles

    def load_overload(self, sig: object, target_context: object) -> object:
        try:
            # The public method first loads all of numba's library, which only compiling needs.
            if found := self._load_overload(sig, target_context):
                return found
        except Exception:
            with suppress(OSError):
                self.flush()
        _say_compiling()
        return None

    def save_overload(self, sig: object, data: object) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


class _NoCache(caching.NullCache):
    def load_overload(self, sig: object, target_context: object) -> None:
        _say_compiling()
