"""Connectomes in their programs' own formats: AFNI's .netcc and .grid, MATLAB's .mat, and FSL's fdt_network_matrix."""

import io
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from sbios_engine.inputs.images.files import TRUNCATED, Unreadable
from sbios_engine.inputs.tables.cells import some, trim
from sbios_engine.inputs.tables.header import match_column

Named = tuple[np.ndarray, list[str]]  # a matrix, and its nodes' labels if it has any

_HDF5 = b"MATLAB 7.3"
_LABELS = re.compile("name|label", re.I)


def read_afni(text: str, wanted: str | None) -> Named:
    """Read one matrix from the text that 3dNetCorr or 3dTrackID wrote."""
    lines = [line.strip() for line in text.split("\n") if line.strip()]
    if not lines or not (size := re.match(r"#\s*(\d{1,6})\s*#\s*Number.of.network.ROI", lines[0])):
        raise Unreadable("does not begin with its number of ROIs, as AFNI's matrices do")
    count, title, blocks = int(size[1]), "", dict[str, list[str]]()
    for line in lines[2:]:
        if not line.startswith("#"):
            blocks.setdefault(title, []).append(line)
        elif "WITH_ROI_LABELS" not in line:
            title = line.lstrip("# \t")
    # The ROIs' names, if there are any, are above their numbers.
    heads = [list(map(trim, line.split("\t" if "\t" in line else None))) for line in blocks.pop("", [])]
    labels = next((head for head in heads if len(set(head)) == count and not "".join(head).isdecimal()), None)
    name = _chosen(list(blocks), wanted)
    try:
        values = np.loadtxt(blocks[name], ndmin=2)
    except ValueError:
        raise Unreadable(f"has rows of '{name}' that are not {count:,} numbers each") from None
    if values.shape != (count, count):
        raise Unreadable(TRUNCATED)
    if "netcc" in lines[1]:  # an ROI with no signal has zeros throughout, even against itself
        empty = ~values.any(axis=1)
        values[empty], values[:, empty] = np.nan, np.nan
    return values, labels or (heads[-1] if heads else [])


def read_probtrackx(text: str, lengths: bool) -> np.ndarray:
    """Average the two directions of each edge, which probtrackx samples apart. A length of 0 is no path."""
    try:
        values = np.loadtxt(text.replace(",", " ").split("\n"), ndmin=2)
    except ValueError:
        raise Unreadable("is not rows of equally many numbers, as probtrackx writes") from None
    if values.shape[0] != values.shape[1]:
        return values
    directions = np.where(lengths & ((values == 0) | (values.T == 0)), 1, 2)
    return (values + values.T) / directions


def read_matlab(content: bytes, wanted: str | None, stacked: bool = False) -> Named:
    """Read one square matrix from a .mat file or, if `stacked`, one for each subject as (nodes, nodes, subjects)."""
    try:
        variables = dict(_hdf5_variables(content) if content.startswith(_HDF5) else _variables(content))
    except Exception:  # each version of the format fails in its own way
        raise Unreadable(f"is not a MATLAB file, or {TRUNCATED}") from None
    variables = _with_square_z(variables)
    matrices = {
        name: value
        for name, value in variables.items()
        if value.dtype.kind in "fiub" and value.ndim == 2 + stacked and value.shape[0] == value.shape[1] > 1
    }
    name = _chosen(list(matrices), wanted)
    lists = {key: _strings(value) for key, value in variables.items() if _LABELS.search(key)}
    fitting = [key for key, labels in lists.items() if len(set(labels)) == len(labels) == len(matrices[name])]
    # QSIRecon keeps several atlases in a file, and begins each variable's name with its atlas's.
    own = max(fitting, key=lambda key: len(os.path.commonprefix([key, name])), default=None)  # noqa: RUF071
    return matrices[name], lists[own] if own else []


def _chosen(names: Sequence[str], wanted: str | None) -> str:
    if not names:
        raise Unreadable("holds no square matrix")
    if found := match_column(wanted, names) if wanted else len(names) == 1 and names[0]:
        return found
    cause = f"no matrix '{wanted}'" if wanted else f"{len(names)} matrices"
    raise Unreadable(f"has {cause}. Choose with --measure from: {some(names, 20)}")


def _variables(content: bytes) -> Iterator[tuple[str, np.ndarray]]:
    from scipy.io import loadmat

    return _flattened(loadmat(io.BytesIO(content), simplify_cells=True))


def _flattened(struct: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """A struct's fields are named as MATLAB names them, such as sc.counts."""
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        elif hasattr(value, "toarray"):
            yield prefix + name, value.toarray()
        elif isinstance(value, np.ndarray):
            yield prefix + name, value


def _hdf5_variables(content: bytes) -> Iterator[tuple[str, np.ndarray]]:
    """Version 7.3 is HDF5, with the axes reversed, text as code points, and a cell array as references."""
    import h5py

    def as_text(codes: np.ndarray) -> str:
        return "".join(map(chr, codes.ravel()))

    with h5py.File(io.BytesIO(content)) as file:
        names: list[str] = []
        file.visit(names.append)
        for name in names:
            item = file[name]
            if name.startswith("#") or not isinstance(item, h5py.Dataset):
                continue
            kind, value = item.attrs.get("MATLAB_class"), np.asarray(item).T
            if kind == b"cell":
                cells = [file[reference] for reference in value.ravel()]
                value = np.array([as_text(cell[()]) for cell in cells if cell.attrs.get("MATLAB_class") == b"char"])
            elif kind == b"char":
                value = np.array([as_text(row) for row in value])
            yield name.replace("/", "."), value


def _with_square_z(variables: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """CONN's Z has a row for each source in `names`, and a column for each target in `names2`, which has more."""
    if not {"Z", "names", "names2"} <= variables.keys():
        return variables
    sources, targets, z = _strings(variables["names"]), _strings(variables["names2"]), variables["Z"]
    if z.shape[:2] != (len(sources), len(targets)) or not set(sources) <= set(targets):
        return variables
    return {"Z": z[:, [targets.index(name) for name in sources]], "names": variables["names"]}


def _strings(value: np.ndarray) -> list[str]:
    if value.dtype == np.uint8:  # DSI Studio's names are bytes, a line each
        return [trim(line) for line in value.tobytes().decode(errors="replace").strip("\0\n ").split("\n")]
    return [trim(one) for one in value.ravel().tolist() if isinstance(one, str)]
