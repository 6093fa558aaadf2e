"""One subject's matrix, in any format, and their regions' values, as .pscalar.nii."""

import csv
import html
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import nibabel as nib
import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.inputs.features.matrix_formats import read_afni, read_matlab, read_probtrackx
from sbios_engine.inputs.features.naming import only_count
from sbios_engine.inputs.features.numbers import parsed
from sbios_engine.inputs.images.files import AFNI_MATRICES, PROBTRACKX, TRUNCATED, Unreadable, Volume
from sbios_engine.inputs.tables.cells import fold, is_missing, is_number, marks_shown, some, trim
from sbios_engine.inputs.tables.sheets import decode, read_bytes

_PARCEL = re.compile(rb"""<Parcel\s+Name=(["'])(.*?)\1""", re.S)
_INDICES = re.compile(rb"<MatrixIndicesMap\b")
_CIFTI_HEADER = 540
_ROUNDING = 1e-4  # of the largest value, by which mirrored cells may differ
_FEWEST_TO_TELL = 10  # rows, for rising whole numbers to be labels and not counts


@dataclass(frozen=True, eq=False)
class Labelled:
    values: np.ndarray  # square, or a vector
    labels: tuple[str, ...] = ()


def read_matrix(volume: Volume) -> Labelled:
    """Raises Unreadable."""
    name = volume.files[0].name.lower() if volume.files else ".nii"
    if name.endswith(".nii"):
        values, labels = _cifti(volume)
        return _square(values, labels[0] if labels else (), labels[-1] if labels else ())
    path = volume.files[0]
    if name.endswith(AFNI_MATRICES):
        values, nodes = read_afni(read_text(path), volume.variable)
        return _square(values, (), nodes)
    if name.endswith(".mat") and b"\0" in (content := _content(path)):  # FSL's .mat files are text
        values, nodes = read_matlab(content, volume.variable)
        return _square(values, (), nodes)
    if volume.variable is not None:
        raise Unreadable("has no matrices with names to pick from")
    if name.endswith(".npy"):
        try:
            values = np.load(path, allow_pickle=False)
        except (OSError, ValueError, EOFError) as error:
            raise Unreadable(f"can't be read as an array of numbers ({error})") from None
        if values.dtype.kind not in "fiub":
            raise Unreadable(f"holds {values.dtype}, where numbers are needed")
        return _square(values if values.ndim == 2 else values.squeeze())
    if PROBTRACKX in name:
        return _square(read_probtrackx(read_text(path), lengths="lengths" in name))
    return _text(read_text(path))


def read_text(path: Path) -> str:
    """Raises Unreadable."""
    try:
        text = decode(_content(path), path, None, "images")[0]
    except InputError:
        raise Unreadable("can't be read as text") from None
    if not text.strip():
        raise Unreadable("is empty")
    return text


def _content(path: Path) -> bytes:
    try:
        return read_bytes(path, "images")
    except InputError as error:
        raise Unreadable(str(error).removeprefix(f"{path} ")) from None


def read_parcels(volume: Volume) -> Labelled:
    values, labels = _cifti(volume)
    if len(labels) != 1 or len(labels[0]) != values.shape[1]:
        raise Unreadable("is not a .pscalar.nii, as the other subjects' files are")
    if len(values) > 1 if volume.index is None else volume.index >= len(values):
        raise Unreadable(f"has {len(values):,} maps. End its name with one's name or number from 0, in brackets")
    return Labelled(values[volume.index or 0], _distinct(labels[0]))


def in_order(found: Labelled, keys: Sequence[str], count: int) -> np.ndarray:
    """Its values in the cohort's order, with NaN for any label that it lacks."""
    if found.labels == tuple(keys) and len(found.values) == count:
        return found.values
    if bool(found.labels) != bool(keys):
        has = "has labels" if found.labels else "has no labels"
        raise Unreadable(f"{has}, unlike most, so the order of its nodes can't be checked. Save them all alike")
    if not keys:
        raise Unreadable(f"has {len(found.values):,} nodes, where most have {count:,}, and no labels to say which")
    position = {key: i for i, key in enumerate(keys)}
    if unknown := [label for label in found.labels if label not in position]:
        raise Unreadable(f"has labels that most files lack: {some(unknown, 4)}")
    if len(found.labels) < count and only_count(found.labels):
        raise Unreadable(f"has {len(found.labels):,} nodes, where most have {count:,}, and its labels only count them")
    ordered = np.full((count,) * found.values.ndim, np.nan, np.float32)
    ordered[np.ix_(*[[position[label] for label in found.labels]] * found.values.ndim)] = found.values
    return ordered


def symmetric(matrix: np.ndarray, names: Sequence[str] = ()) -> np.ndarray:
    """`matrix`, or its one triangle mirrored if the other holds only zeros or nothing, as MRtrix writes it."""
    if _nearly_symmetric(matrix):
        return matrix
    rows, columns = np.triu_indices(len(matrix), 1)
    upper, lower = (
        np.where(np.isfinite(part), part, np.nan) for part in (matrix[rows, columns], matrix[columns, rows])
    )
    sizes = [float(np.nanmax(np.abs(part), initial=0)) for part in (upper, lower)]
    if min(sizes) == 0 < max(sizes):
        filled = np.triu(matrix if sizes[0] else matrix.T, 1)
        return filled + filled.T
    differing = (np.abs(upper - lower) > _ROUNDING * max(sizes)) | (np.isnan(upper) != np.isnan(lower))
    if not differing.any():
        return matrix
    at = int(differing.argmax())
    first, second = (names[node] if names else node + 1 for node in (rows[at], columns[at]))
    raise Unreadable(
        f"is not symmetric: row {first}, column {second} has {upper[at]:g}, and its mirror image {lower[at]:g}. "
        "Edges have no direction here, so average the matrix with its transpose, or keep one triangle"
    )


def _nearly_symmetric(matrix: np.ndarray) -> bool:
    """A quick look, which suits most: correlations differ from their mirror image by rounding, and may have gaps."""
    mirror = np.ascontiguousarray(matrix.T)
    with np.errstate(invalid="ignore"):
        gap = np.fmax.reduce(np.abs(matrix - mirror), axis=None, initial=0)
    beside = np.abs(np.diagonal(matrix, 1))
    size = beside[np.isfinite(beside)].max(initial=0)
    return bool(gap <= _ROUNDING * size) and np.array_equal(np.isnan(matrix), np.isnan(mirror))


def _square(values: np.ndarray, rows: Sequence[str] = (), columns: Sequence[str] = ()) -> Labelled:
    if values.ndim == 3:
        raise Unreadable("is a 3D NumPy array, which has no grid: save it as NIfTI with its affine")
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        raise Unreadable(f"is {' × '.join(map(str, values.shape)) or 'one number'}, where a square matrix is needed")
    labels = _distinct(columns or rows)
    if labels and len(labels) != len(values):
        raise Unreadable(f"has {len(labels):,} labels for {len(values):,} nodes")
    if rows and tuple(rows) != labels:
        position = {fold(label): i for i, label in enumerate(rows)}
        if sorted(position) == sorted(map(fold, labels)):
            values = values[[position[fold(label)] for label in labels]]
        elif not only_count(rows):
            raise Unreadable(f"labels its rows ({some(rows, 3)}) otherwise than its columns ({some(labels, 3)})")
    return Labelled(symmetric(values if values.dtype.kind == "f" else values.astype(float), labels), labels)


def _distinct(labels: Sequence[str]) -> tuple[str, ...]:
    if twice := [label for label, times in Counter(labels).items() if times > 1]:
        raise Unreadable(f"has the same label more than once: {some(twice, 4)}")
    return tuple(labels)


def _cifti(volume: Volume) -> tuple[np.ndarray, list[tuple[str, ...]]]:
    """(values, the names along each axis of parcels). nibabel would take far longer, over the lists of vertices."""
    try:
        content = volume.files[0].read_bytes() if volume.files else volume.image.to_bytes()
        header = nib.Nifti2Header(content[:_CIFTI_HEADER], check=False)
        offset, (count, length) = int(header["vox_offset"]), map(int, header["dim"][5:7])
        stored = np.frombuffer(content, header.get_data_dtype(), count * length, offset).reshape(length, count).T
        slope, intercept = header.get_slope_inter()
    except Exception:  # each part of the format fails in its own way
        raise Unreadable(f"is not parcellated CIFTI, or {TRUNCATED}") from None
    axes = (_PARCEL.findall(part) for part in sorted(_INDICES.split(content[:offset])[1:], key=_dimension))
    labels = [tuple(html.unescape(name.decode(errors="replace")) for _, name in axis) for axis in axes if axis]
    return stored * (slope or 1.0) + (intercept or 0.0), labels


def _dimension(part: bytes) -> bytes:
    return found[1] if (found := re.search(rb"AppliesToMatrixDimension=.(\d)", part)) else b""


def _text(text: str) -> Labelled:
    every = [line for line in text.split("\n") if line.strip(" ") and not line.startswith(("#", "sep="))]
    if not (lines := [line for line in every if line.strip(" \t,;")]):
        raise Unreadable("is empty")
    delimiter = next((mark for mark in "\t;," if mark in lines[-1].strip()), None)
    if len(lines) < len(every) and (mark := _mark_of_a_bare_square(every)):
        lines, delimiter = every, mark
    with suppress(ValueError):  # the two usual forms, at NumPy's own speed
        return _unlabelled(np.loadtxt(lines, delimiter=delimiter, ndmin=2))
    with suppress(ValueError):
        return _plainly_labelled(lines, delimiter)
    try:
        spaced = lines if delimiter else [line.strip() for line in lines]
        rows = list(csv.reader(spaced, delimiter=delimiter or " ", skipinitialspace=True))
    except csv.Error as error:
        raise Unreadable(f"can't be cut into cells ({error})") from None
    return _labelled(rows, delimiter)


def _mark_of_a_bare_square(lines: list[str]) -> str | None:
    """The delimiter, if a matrix is square only with its empty rows: a lost node's, or the one that a triangle has."""
    for mark in "\t;,":
        if all(line.count(mark) == len(lines) - 1 for line in lines):
            return None if any(_is_label(trim(cell)) for line in lines[:2] for cell in line.split(mark)) else mark
    return None


def _unlabelled(values: np.ndarray) -> Labelled:
    """Labels that are numbers show only in rising, whole, along the first row."""
    top = values[0, 1:]
    if len(top) < 2 or not ((np.diff(top) > 0).all() and (top % 1 == 0).all()):
        return _square(values)
    labels = [f"{value:.0f}" for value in values[0]]
    if len(values) == len(top) + 2:
        return _square(values[1:], (), labels)
    if len(values) == len(top) + 1 and (len(top) >= _FEWEST_TO_TELL or (values[1:, 1:] % 1 > 0).any()):
        return _square(values[1:, 1:], [f"{value:.0f}" for value in values[1:, 0]], labels[1:])
    return _square(values)


def _plainly_labelled(lines: list[str], delimiter: str | None) -> Labelled:
    """With the same labels above and to the left, as xcp_d writes. Raises ValueError if it is any other."""
    labels = [trim(cell) for cell in lines[0].split(delimiter)[1:]]
    sides, rests = zip(*(line.split(delimiter, 1) for line in lines[1:]), strict=True)
    if labels != list(map(trim, sides)) or '"' in lines[0]:
        raise ValueError("it needs a closer look")
    values = np.loadtxt([rest.replace("n/a", "nan") for rest in rests], delimiter=delimiter, ndmin=2)
    return _square(values, labels, labels)


def _labelled(rows: list[list[str]], delimiter: str | None) -> Labelled:
    """With labels above, to the left, both or neither."""
    if len(rows[0]) > 1 and len(rows[0]) >= len(rows) and not any(trim(row[-1]) for row in rows) and any(rows[0]):
        rows = [row[:-1] for row in rows]  # a delimiter ends each line
    width, top = len(rows[-1]), [trim(cell) for cell in rows[0]]
    headed = any(map(_is_label, top[1:])) or len(rows) == width + 1 or (_has_corner(top) and len(rows) == width)
    body = rows[1:] if headed else rows
    if uneven := [i for i, row in enumerate(body, 1) if len(row) != width]:
        raise Unreadable(f"has {len(body[uneven[0] - 1]):,} cells in row {uneven[0]}, and {width:,} in its last")
    side = [trim(row[0]) for row in body]
    led = width == len(body) + 1 and (headed or any(map(_is_label, side)))
    led = led or all(map(_is_label, side))
    cells = list(chain.from_iterable(row[led:] for row in body))
    comma = delimiter != "," and marks_shown(cells[:2000]) != {"point"} and any("," in cell for cell in cells[:2000])
    absent = {cell for cell in set(cells) if len(cell) < 8 and is_missing(trim(cell))}
    cells = ["nan" if cell in absent else cell for cell in cells] if absent else cells
    values, odd = parsed(list(map(trim, cells)) if comma else cells, "comma" if comma else "point")
    if odd:
        raise Unreadable(f"has '{cells[odd[0]][:30]}' in row {odd[0] // (width - led) + 1}, which is not a number")
    columns = top[len(top) - (width - led) :] if headed else []
    return _square(values.reshape(len(body), width - led), side if led else (), columns)


def _has_corner(top: list[str]) -> bool:
    """Whether a first row is an empty cell or a word, and then whole numbers that all differ."""
    numbered = all(cell.isdecimal() for cell in top[1:]) and len(set(top)) == len(top)
    return numbered and (not top[0] or _is_label(top[0]))


def _is_label(cell: str) -> bool:
    return not (is_number(cell) or is_missing(cell) or cell.lower().lstrip("+-") in ("inf", "nan"))
