"""Which voxels are analysed, and what the user is told about the others."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace

import numpy as np

from sbios_engine.design.terms import Terms
from sbios_engine.errors import InputError
from sbios_engine.estimate.least_squares import (
    DROP_REASONS,
    FEW_DIFFER,
    FEWEST_DIFFERING,
    UNSEPARATED,
    VANISHING,
    VoxelFits,
)
from sbios_engine.inputs.atlases.atlas import PATCHES
from sbios_engine.inputs.atlases.tiles import OUTSIDE_AAL, TILES
from sbios_engine.inputs.readers.registry import reader_of
from sbios_engine.inputs.tables.cells import counted, some
from sbios_engine.settings import Settings
from sbios_engine.space.partition import arrange
from sbios_engine.space.space import Space
from sbios_engine.store.cohort import Layout

_VANISHING = 1e-7  # of the sd at the cohort's livelier voxels: float32 could not hold such a difference beside them
_ROUGH_BLOCK = 32  # voxels: a block with a function for each costs their number squared
_WORTH_A_WARNING = 0.01  # of the voxels that enough subjects cover


@dataclass(frozen=True, eq=False)
class Mask:
    space: Space  # in block order
    rows: np.ndarray  # (p,) its voxels' in the store
    block_sizes: list[int]
    dropped: dict[str, int]  # reason: voxels
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def analysis_mask(layout: Layout, fitted: VoxelFits, terms: Terms, settings: Settings) -> Mask:
    """`fitted` is at every stored voxel."""
    codes = _codes(layout, fitted)
    space, rows, sizes = _arranged(layout, np.flatnonzero(codes == 0), _dropped(codes), settings)
    notes = _notes(layout, space, fitted.unknown[:, rows], terms)
    return Mask(space, rows, sizes, _dropped(codes), tuple(notes), tuple(_warnings(codes, terms)))


def lent_mask(layout: Layout, space: Space, block_sizes: list[int], fitted: VoxelFits) -> Mask:
    """Another model's, in which a voxel that can't be fitted stays, with no information."""
    return Mask(space, layout.rows_of(space.voxels), block_sizes, _dropped(_codes(layout, fitted)))


def _dropped(codes: np.ndarray) -> dict[str, int]:
    return {reason: count for code, reason in DROP_REASONS.items() if (count := int((codes == code).sum()))}


def _codes(layout: Layout, fitted: VoxelFits) -> np.ndarray:
    """Why each voxel is left out, now that it can be compared with the others. Features need share no unit."""
    if not layout.grid.is_image:
        return fitted.codes
    sd, kept = fitted.plain.image_sd, fitted.codes == 0
    least = _VANISHING * np.quantile(sd[kept], 0.9) if kept.any() else 0
    return np.where(kept & (sd < least), VANISHING, fitted.codes)


def _arranged(
    layout: Layout, kept: np.ndarray, dropped: dict[str, int], settings: Settings
) -> tuple[Space, np.ndarray, list[int]]:
    """The mask in block order, its rows in the store, and the blocks' sizes."""
    if not len(kept):
        reasons = "; ".join(f"{count:,}: {reason}" for reason, count in dropped.items())
        raise InputError(
            f"No voxel is left to analyse ({reasons}). Check the masks, --zeros and --min-coverage.", "min_coverage"
        )
    voxels, reader = layout.voxels[kept], reader_of(layout.grid)
    region, names = reader.reconnect(voxels, layout.region[kept], layout.region_names, layout.atlas, layout.in_mni)
    joining = layout.grid.joining(voxels, settings.connectivity)
    if settings.kernel == "hermite":
        if not layout.grid.fills_a_box:
            raise InputError(
                "The Hermite kernel fills a box, and can't follow a surface or features. Use matern.", "kernel"
            )
        blocks = [np.argsort(region, kind="stable")]
    else:
        most = min(settings.block_size, _ROUGH_BLOCK) if joining.rough else settings.block_size
        blocks = arrange(layout.grid.unfolded(voxels), region, most)
    order = np.concatenate(blocks)
    present, region = np.unique(region[order], return_inverse=True)
    space = Space(layout.grid, voxels[order], region, tuple(names[i] for i in present), layout.atlas, layout.in_mni)
    return replace(space, **asdict(joining)), kept[order], [len(block) for block in blocks]


def _notes(layout: Layout, space: Space, unknown: np.ndarray, terms: Terms) -> Iterator[str]:
    if space.featurewise:
        yield space.worded(
            "There are no neighbours, or too few, so nothing is smoothed: each voxel is tested by its own p, and the "
            "calibrated rule is two-stage Benjamini-Hochberg."
        )
    if space.skeleton:
        yield (
            "The analysis mask is thin, as a white-matter skeleton is. So clusters join all 26 neighbours, and TFCE "
            "has TBSS's exponents (H = 2, E = 1). --connectivity faces treats it as any other volume."
        )
    present = set(space.region_names)
    empty = [name for name in layout.region_names if name not in present and not name.endswith(OUTSIDE_AAL)]
    if empty and space.atlas not in (TILES, PATCHES):
        yield f"No voxel is left to analyse in {counted(len(empty), 'region')}: {some(empty, 40)}."
    if names := [name for name, where in zip(terms.names, unknown, strict=True) if where.any() and name != "intercept"]:
        yield (
            f"At {counted(int(unknown.any(axis=0).sum()), 'voxel')} the observed subjects can't estimate "
            f"{some(names)}, whose maps are 0 there. The exposure is estimated all the same."
        )


def _warnings(codes: np.ndarray, terms: Terms) -> Iterator[str]:
    causes = {
        UNSEPARATED: f"the subjects observed there can't separate {some(terms.exposures)} from the other columns, as "
        "when all of a group or a site are missing",
        FEW_DIFFER: f"fewer than {FEWEST_DIFFERING} subjects differ from the rest there, which is too few to test",
        VANISHING: "their values are vanishingly small",
    }
    for code, cause in causes.items():
        if (count := int((codes == code).sum())) > _WORTH_A_WARNING * np.count_nonzero(codes != 1):
            yield f"Left out {counted(count, 'voxel')}, because {cause}."
