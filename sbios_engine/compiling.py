"""Numba's decorator, with a cache that suits a read-only installation."""

import hashlib
import logging
import os
import pickle
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core.caching import FunctionCache

F = TypeVar("F", bound=Callable[..., Any])


class _ForgivingCache(FunctionCache):
    """A cache that is damaged, or can't be written as under a full quota, costs time and never the run."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Numba looks only at the kernel's own file, and would keep old code when one that it calls has changed.
        self._cache_file._source_stamp = _package_stamp()

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except (EOFError, pickle.UnpicklingError):
            with suppress(OSError):
                Path(self._cache_file._index_path).unlink()
            return None

    def save_overload(self, signature: Any, data: Any) -> None:
        try:
            super().save_overload(signature, data)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            # The index is written first, and would point to code of an earlier release.
            with suppress(OSError):
                Path(self._cache_file._index_path).unlink()
            _warn_once(self.cache_path, getattr(error, "strerror", "it is damaged"))


@cache
def _package_stamp() -> str:
    """Return a digest of all the package's source."""
    return hashlib.sha256(
        b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    ).hexdigest()


@cache
def _warn_once(folder: str, reason: str | None) -> None:
    logging.getLogger("sbios").warning(
        "Warning: compiled code can't be kept in %s (%s), so every run compiles it again. "
        "Free some space there, or set NUMBA_CACHE_DIR to another folder.",
        folder,
        reason,
    )


def compiled(**options: Any) -> Callable[[F], F]:
    """Compile without the GIL. The cache lies beside the source, at home, in the temporary folder or nowhere."""

    def decorate(function: F) -> F:
        kernel = numba.njit(nogil=True, **options)(function)
        with suppress(RuntimeError):  # Numba found nowhere to write
            kernel._cache = _ForgivingCache(function)
            return kernel
        with suppress(RuntimeError, OSError):
            numba.config.CACHE_DIR = str(_private_folder())  # type: ignore[attr-defined]
            kernel._cache = _ForgivingCache(function)
        return kernel

    return decorate


def _private_folder() -> Path:
    """A cache is code that will be run, so nobody else may be able to write it."""
    user = os.getuid() if hasattr(os, "getuid") else None
    folder = Path(tempfile.gettempdir(), f"sbios-cache-{user}")
    folder.mkdir(0o700, exist_ok=True)
    status = folder.lstat()
    if user is not None and (not stat.S_ISDIR(status.st_mode) or status.st_uid != user or status.st_mode & 0o022):
        raise PermissionError(folder)
    return folder
