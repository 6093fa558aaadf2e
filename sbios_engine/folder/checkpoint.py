"""The chains on disk. Random numbers follow from the seed and the iteration, so there is no generator to save."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from sbios_engine import archive
from sbios_engine.errors import InputError
from sbios_engine.posterior.record import Record
from sbios_engine.settings import Settings


def save_checkpoint(path: Path, record: Record, state: Any, settings: Settings, run: str) -> None:
    archive.save(path, {"record": record, _member(settings): state}, run=run)


def load_checkpoint(path: Path, record: Record, state: Any, settings: Settings, run: str) -> tuple[Record, Any]:
    """The saved record and state, which must have the shapes of the fresh ones given."""
    archive.require_part_of(run, path)
    saved_record, saved_state = archive.load_members(path, {"record": Record, _member(settings): type(state)})
    if _shapes((saved_state, saved_record.sums)) != _shapes((state, record.sums)):
        raise InputError(f"{path} does not belong to this run's model and settings.")
    return saved_record, saved_state


def _member(settings: Settings) -> str:
    return f"{settings.offers.family}_state"


def _shapes(value: Any) -> Any:
    """All that compiled code relies on: the structure, and each array's shape, type and layout."""
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, value.flags.c_contiguous
    if dataclasses.is_dataclass(value):
        return type(value), _shapes(list(vars(value).values()))
    return [_shapes(item) for item in value] if isinstance(value, list | tuple) else type(value)
