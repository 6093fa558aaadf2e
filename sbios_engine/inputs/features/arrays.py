"""One NumPy or MATLAB array of every subject's features."""

from pathlib import Path

import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.inputs.features.joining import by_order
from sbios_engine.inputs.features.matrix_formats import read_matlab
from sbios_engine.inputs.features.naming import as_profiles, as_regions
from sbios_engine.inputs.features.nodes import make_connectome
from sbios_engine.inputs.features.tables import FeatureValues
from sbios_engine.inputs.images.files import Unreadable
from sbios_engine.inputs.tables.sheets import read_bytes
from sbios_engine.inputs.tables.table import Table
from sbios_engine.scope import Scope
from sbios_engine.settings import Settings


def from_matlab(path: Path, table: Table, settings: Settings, scope: Scope) -> FeatureValues:
    """Everybody's connectomes as (nodes, nodes, subjects), as CONN and the NBS toolbox keep them."""
    try:
        stack, labels = read_matlab(read_bytes(path, "features"), settings.measure, stacked=True)
    except Unreadable as cause:
        raise InputError(f"--features {path}, which should be (nodes, nodes, subjects), {cause}.", "features") from None
    note = by_order(path.name, stack.shape[2], table)
    geometry, notes = make_connectome(len(stack), labels, settings, scope)
    return FeatureValues(geometry, np.moveaxis(stack, 2, 0), path.name, (note, *notes))


def from_array(path: Path, table: Table, settings: Settings, scope: Scope) -> FeatureValues:
    """(subjects, features), (subjects, tracts, nodes) or (subjects, nodes, nodes)."""
    try:
        values = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"--features {path} can't be read as an array of numbers ({error}).", "features") from None
    if values.ndim not in (2, 3) or values.dtype.kind not in "fiub" or not values.size:
        raise InputError(
            f"The features are {values.dtype} of shape {values.shape}. They must be numbers, as (subjects, features), "
            "(subjects, tracts, nodes) or (subjects, nodes, nodes).",
            "features",
        )
    notes = [by_order("The array of features", len(values), table)]
    if values.ndim == 3 and values.shape[1] == values.shape[2] and settings.kind == "auto":
        geometry, own = make_connectome(values.shape[1], (), settings, scope)
        return FeatureValues(geometry, values, "the array", (*notes, *own))
    flat = values.reshape(len(values), -1)
    if settings.kind == "regions" or (settings.kind == "auto" and values.ndim == 2):
        if settings.kind == "auto":
            notes.append(f"The {flat.shape[1]:,} features are taken to be regions, with no neighbours (--kind).")
        arranged = as_regions([f"feature_{i + 1}" for i in range(flat.shape[1])])
    else:
        tract, node = np.divmod(np.arange(flat.shape[1]), values.shape[-1])
        stems = [f"tract{i + 1}" for i in tract]
        arranged = as_profiles([f"{stem}_{i + 1}" for stem, i in zip(stems, node, strict=True)], stems, node + 1.0)
        notes.append(f"The array's last axis is taken to run along a profile of {values.shape[-1]:,} nodes (--kind).")
    return FeatureValues.of(arranged, flat, "the array", notes, [])
