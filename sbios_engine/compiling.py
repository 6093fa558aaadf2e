"""Numba's decorator, with a cache that suits a read-only installation."""

import os
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])


def compiled(**options: Any) -> Callable[[F], F]:
    """Compile without the GIL. The cache lies beside the source, at home, in the temporary folder or nowhere."""

    def decorate(function: F) -> F:
        with suppress(RuntimeError):  # Numba found nowhere to write
            return numba.njit(nogil=True, cache=True, **options)(function)
        with suppress(RuntimeError, OSError):
            numba.config.CACHE_DIR = str(_private_folder())  # type: ignore[attr-defined]
            return numba.njit(nogil=True, cache=True, **options)(function)
        return numba.njit(nogil=True, **options)(function)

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
