"""Dataclasses of arrays as .npz files, with no pickle: loading builds only the type that the caller names.

The member `index` is the object as JSON, in which {"array": NAME} stands for another member.
A field that a file lacks takes its default, so a later release may add fields with defaults.
A part of a run also has a member with the run's id, so that it is known if it strays into another run's folder.
"""

import dataclasses
import io
import json
import types
import typing
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.files import atomic_file

T = TypeVar("T")
_RUN = "run-id"


@dataclasses.dataclass(frozen=True)
class StoredAs:
    """In `Annotated[AProtocol, StoredAs(kinds)]`, the dataclasses that a stored value may be."""

    kinds: tuple[type, ...]


def save(path: Path, value: Any, durable: bool = True, run: str = "") -> None:
    with atomic_file(path, durable) as file:
        _write(file, value, run)


def to_bytes(value: Any, run: str = "") -> bytes:
    buffer = io.BytesIO()
    _write(buffer, value, run)
    return buffer.getvalue()


def load(path: Path, kind: type[T], upgrade: Callable[[Any], Any] = lambda index: index) -> T:
    """`upgrade` brings the index of an earlier format up to date, and may put arrays in it."""
    return _read(path, lambda index, members: _decode(upgrade(index), kind, members))


def load_members(path: Path, kinds: dict[str, type]) -> list[Any]:
    """Some items of a saved dict, each of its own type."""
    return _read(path, lambda index, members: [_decode(index[name], kind, members) for name, kind in kinds.items()])


def run_of(path: Path) -> str:
    """Return the id of the run that a file was saved for. It is empty for a file of format 3 or earlier."""
    return _read(path, lambda _, members: members[_RUN].tobytes().decode() if _RUN in members else "")


def require_part_of(run: str, path: Path) -> None:
    """Refuse a file that was not saved for the run with this id."""
    if run_of(path) != run:
        raise foreign_part(path)


def foreign_part(path: Path) -> InputError:
    return InputError(
        f"{path} does not belong to this run: it is another run's, as happens when two folders are merged. "
        "Restore this run's own from a copy, or fit again."
    )


def _read(path: Path, decode: Callable[[Any, Any], T]) -> T:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as members:
            return decode(json.loads(members["index"].tobytes()), members)
    except (OSError, EOFError, ValueError, KeyError, TypeError, AttributeError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is missing or damaged ({error}). Restore it from a copy, or fit again.") from None


def _write(file: BinaryIO, value: Any, run: str) -> None:
    members: dict[str, Any] = {_RUN: np.frombuffer(run.encode(), np.uint8)} if run else {}
    index = json.dumps(_encode(value, "", members)).encode()
    np.savez(file, index=np.frombuffer(index, np.uint8), **members)


def _encode(value: Any, name: str, members: dict[str, np.ndarray]) -> Any:
    if isinstance(value, np.ndarray):
        members[name[1:]] = value
        return {"array": name[1:]}
    if dataclasses.is_dataclass(value):
        return {f.name: _encode(getattr(value, f.name), f"{name}.{f.name}", members) for f in dataclasses.fields(value)}
    # Members are named by position, since a dict's keys can be users' text.
    if isinstance(value, dict):
        return {key: _encode(item, f"{name}.{i}", members) for i, (key, item) in enumerate(value.items())}
    if isinstance(value, tuple | list):
        return [_encode(item, f"{name}.{i}", members) for i, item in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def _decode(data: Any, kind: Any, members: Any) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is typing.Annotated:
        stored = (mark.kinds for mark in arguments[1:] if isinstance(mark, StoredAs))
        return _decode(data, _fitting(data, next(stored, arguments[:1])), members)
    if origin in (types.UnionType, typing.Union):
        return None if data is None else _decode(data, _fitting(data, arguments), members)
    if kind is np.ndarray:
        return data if isinstance(data, np.ndarray) else members[data["array"]]
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = typing.get_type_hints(kind, include_extras=True)
        return kind(**{name: _decode(item, hints[name], members) for name, item in data.items()})
    if origin is dict:
        return {key: _decode(item, arguments[1], members) for key, item in data.items()}
    if origin in (tuple, list):
        kinds = arguments[:1] * len(data) if origin is list or arguments[-1] is ... else arguments
        return origin(_decode(item, item_kind, members) for item, item_kind in zip(data, kinds, strict=True))
    if origin is typing.Literal:
        if data not in arguments:
            raise ValueError(f"unknown value {data!r}")
        return data
    return kind(data)


def _fitting(data: Any, kinds: tuple[Any, ...]) -> Any:
    """Of several dataclasses, the first that has every stored field."""
    fitting = (one for one in kinds if dataclasses.is_dataclass(one) and set(data) <= set(one.__annotations__))
    return next(fitting, kinds[0])
