"""Handing freed memory back to the system."""

import ctypes
import sys
from contextlib import suppress


def release_freed() -> None:
    """glibc keeps what a thread has freed for that thread's own later use, so one stage's peak adds to the next's."""
    if sys.platform == "linux":
        with suppress(AttributeError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)
