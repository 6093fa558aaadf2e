"""Sixteen maps at once, side by side in memory, so that a voxel's values are one vector of the processor's.

Such maps are C-ordered float32 arrays (voxels, LANES). Compiled code takes a row with `load`, adds and multiplies
rows and numbers, and puts one back with `store`. Numba would not vectorise so short a loop by itself.
"""

import math
import operator
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from sbios_engine.compiling import compiled

LANES = 16
Row = Any  # one voxel's values, within compiled code
_MAPS = types.Array(types.float32, 2, "C")
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


def in_lanes(function: Callable[[np.ndarray], np.ndarray], maps: np.ndarray) -> np.ndarray:
    """Apply a function of (p, LANES) to maps (..., p). The transpose of such an array is not copied."""
    rows = maps.reshape(-1, maps.shape[-1])
    if len(rows) == LANES:
        return function(np.ascontiguousarray(rows.T, np.float32)).T.reshape(maps.shape)
    found = np.empty(rows.shape, np.float32)
    for start in range(0, len(rows), LANES):
        own = rows[start : start + LANES]
        lanes = np.zeros((rows.shape[1], LANES), np.float32)
        lanes[:, : len(own)] = own.T
        found[start : start + LANES] = function(lanes)[:, : len(own)].T
    return found.reshape(maps.shape)


def aligned(*shape: int) -> np.ndarray:
    """An empty float32 array that starts where a line of the cache does, so that no row lies across two."""
    size = math.prod(shape)
    room = np.empty(size + LANES, np.float32)
    first = -room.ctypes.data // room.itemsize % LANES
    return room[first : first + size].reshape(shape)


class Scratch(threading.local):
    """Arrays that each thread uses again and again, since fresh memory costs more than the work done in it."""

    def array(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        if (held := getattr(self, name, None)) is None or held.shape != shape:
            setattr(self, name, held := aligned(*shape))
        return held


class _Row(types.Type):
    def __init__(self) -> None:
        super().__init__("Row")


_ROW = _Row()


@register_model(_Row)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _instruction(typer: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled code calls it without the first argument, and gets the machine code that it returns."""
    return intrinsic(typer)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [row])


def _are_maps(kind: Any) -> bool:
    return isinstance(kind, types.Array) and kind.copy(readonly=False) == _MAPS


@_instruction
def load(_: Any, maps: Any, voxel: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return (_ROW(maps, voxel), code) if _are_maps(maps) else None


@_instruction
def store(_: Any, maps: Any, voxel: Any, row: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return (types.none(maps, voxel, _ROW), code) if _are_maps(maps) else None


def _as_row(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _ROW:
        return value
    first = ir.IntType(32)(0)
    number = builder.insert_element(_VECTOR(ir.Undefined), context.cast(builder, value, kind, types.float32), first)
    return builder.shuffle_vector(number, number, ir.VectorType(ir.IntType(32), LANES)(None))


@_instruction
def filled(_: Any, number: Any) -> Any:
    """A row with this number in every lane."""
    return _ROW(number), lambda context, builder, _, arguments: _as_row(context, builder, arguments[0], number)


@_instruction
def larger(_: Any, first: Any, second: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments), *arguments)

    return _ROW(_ROW, _ROW), code


@_instruction
def equal(_: Any, first: Any, second: Any) -> Any:
    """1 in the lanes where two rows agree, and 0 in the others."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.uitofp(builder.fcmp_ordered("==", *arguments), _VECTOR)

    return _ROW(_ROW, _ROW), code


@_instruction
def across(_: Any, row: Any) -> Any:
    """The sum of a row's lanes."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, index = arguments[0], ir.IntType(32)
        for step in (8, 4, 2, 1):
            swapped = ir.VectorType(index, LANES)([lane ^ step for lane in range(LANES)])
            total = builder.fadd(total, builder.shuffle_vector(total, total, swapped))
        return builder.extract_element(total, index(0))

    return types.float32(_ROW), code


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    """Between two rows, or a number and a row."""

    def typer(_: Any) -> Callable[[Any, Any], Any]:
        return lambda first, second: _ROW if second == _ROW else None

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = _as_row(context, builder, arguments[0], signature.args[0])
        return getattr(builder, instruction)(first, arguments[1], flags=("contract",))

    type_callable(operation)(typer)
    lower_builtin(operation, types.Any, _Row)(code)


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@compiled()
def greatest(maps: np.ndarray) -> np.ndarray:
    """(LANES,) the greatest value of each map."""
    top, found = load(maps, 0), np.empty((1, LANES), np.float32)
    for v in range(len(maps)):
        top = larger(top, load(maps, v))
    store(found, 0, top)
    return found[0]


@compiled()
def sums(maps: np.ndarray) -> np.ndarray:
    """(LANES,) the sum of each map, in stretches so that float32 loses little."""
    parts = np.empty((-(-len(maps) // 1024), LANES), np.float32)
    for part in range(len(parts)):
        total = filled(0)
        for v in range(1024 * part, min(1024 * part + 1024, len(maps))):
            total += load(maps, v)
        store(parts, part, total)
    return parts.sum(axis=0)
