"""Bayesian image-on-scalar regression. The names in `__all__` are the public interface; submodules are not."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sbios_engine.errors import InputError, RunError, SbiosError

if TYPE_CHECKING:
    from sbios_engine.api import (
        Result,
        RunHandle,
        Settings,
        ask,
        compare,
        completed_image,
        curve,
        fit,
        null_check,
        open_run,
        permutation_test,
        prepare,
        resume,
        screen,
        sensitivity,
        simulate_cohort,
        start,
        subject_values,
    )

__all__ = [
    "InputError",
    "Result",
    "RunError",
    "RunHandle",
    "SbiosError",
    "Settings",
    "ask",
    "compare",
    "completed_image",
    "curve",
    "fit",
    "null_check",
    "open_run",
    "permutation_test",
    "prepare",
    "resume",
    "screen",
    "sensitivity",
    "simulate_cohort",
    "start",
    "subject_values",
]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `sbios --help` need not load NumPy.
    if name in __all__:
        return getattr(import_module("sbios_engine.api"), name)
    raise AttributeError(f"module 'sbios_engine' has no attribute {name!r}")
