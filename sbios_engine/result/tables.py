"""Tables of regions and kernels."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from sbios_engine.inputs.atlases.places import place_names
from sbios_engine.inputs.atlases.tiles import OUTSIDE_AAL
from sbios_engine.model import Model
from sbios_engine.result.sizes import region_columns
from sbios_engine.result.view import FitView
from sbios_engine.space.space import Space


def region_table(result: FitView, change: np.ndarray | None) -> pd.DataFrame:
    """The paper's Table 1, with each region's test and diagnostics. Sums and the median are over selected voxels."""
    space, posterior, effect, selected = result.model.space, result.posterior, result.effect, result.selected
    count = len(space.region_names)
    columns: dict[str, object] = {"name": space.region_names, "size": space.region_sizes}
    rlar, tests = np.full((2, 3, count), np.nan)
    tests[0] = result.inference.region_p
    if posterior is not None:
        g = result.indicator
        draws = posterior.traces.rlar[posterior.traces.kept, :, g].reshape(-1, count)
        ordered = np.sort(draws.T.copy())  # a vectorised sort first halves the time, which a live view pays often
        rlar[0], rlar[1:] = draws.mean(axis=0, dtype=float), np.quantile(ordered, (0.025, 0.975), axis=1)
        if posterior.diagnostics:
            mixing = posterior.diagnostics[-1].regions
            tests[1:] = mixing.rhat[g], mixing.ess_bulk[g]
    columns |= dict(zip(("rlar", "rlar_low", "rlar_high"), rlar, strict=True))
    if result.joint:
        columns["n_selected"] = np.bincount(space.region[selected], minlength=count)
    else:
        for sign, chosen in (
            ("positive", selected & (result.signed > 0)),
            ("negative", selected & (result.signed < 0)),
        ):
            columns[f"n_{sign}"] = np.bincount(space.region[chosen], minlength=count)
            columns[f"sum_{sign}"] = np.bincount(space.region[chosen], effect[chosen], count).astype(float)
    if change is not None:
        medians = pd.Series(change[selected]).groupby(space.region[selected]).median()
        columns["percent_change"] = medians.reindex(range(count)).to_numpy()
    columns |= dict(zip(("p_corrected", "rhat", "ess"), tests, strict=True))
    peaks = _region_peaks(space, result.strength)
    columns |= space.grid.places(space.voxels[peaks])
    places = place_names(space, peaks)
    if (differs := places != np.array(space.region_names, object)).any():
        columns["peak_region"] = pd.Series(places, dtype=object).where(differs)
    columns |= {"evidence": result.evidence, "rank": np.argsort(result.region_order) + 1}
    return pd.DataFrame(columns | region_columns(result) | {"mean_evidence": result.mean_evidence})


def leading_places(result: FitView, most: int) -> tuple[list[str], bool]:
    """The places of the clearest regions' strongest selected voxels, and whether any others have selected voxels."""
    space, selected = result.model.space, result.selected
    strength = np.where(selected, result.strength, -1)
    peaks = _region_peaks(space, strength)[result.clearest_regions]
    counts = np.add.reduceat(selected, space.region_starts, dtype=int)[result.clearest_regions]
    # A stray voxel is where the false selections are, and a name would make it the equal of a cluster.
    stray = counts < np.minimum(np.sqrt(selected.sum()) / 4, space.region_sizes[result.clearest_regions])
    places = list(dict.fromkeys(place_names(space, peaks[selected[peaks] & ~stray])))
    # A figure is centred on the strongest voxel, so its place is always among the first.
    (strongest,) = place_names(space, np.array([np.where(selected, result.test.size, -1).argmax()]))
    named = list(dict.fromkeys([*places[: most - 1], strongest, *places]))[:most]
    return named, not set(place_names(space, peaks[selected[peaks]])) <= set(named)


def region_labels(result: FitView, regions: Sequence[int]) -> list[str]:
    """Their names. A tile's or a patch's is led by its peak's place, by which the finding knows it."""
    space = result.model.space
    strength = np.where(result.selected, result.strength, -1 / (1 + result.strength))
    places = place_names(space, _region_peaks(space, strength)[list(regions)])
    labels = []
    for place, region in zip(places, regions, strict=True):
        name = space.region_names[region]
        if place != name and (number := re.search(r"(Tile|patch) \d+", name)):
            name = f"{place.removesuffix(OUTSIDE_AAL).strip()}, {number[0].lower()}"
        labels.append(name)
    return labels


def _region_peaks(space: Space, strength: np.ndarray) -> np.ndarray:
    return space.region_starts + [int(part.argmax()) for part in np.split(strength, space.region_starts[1:])]


def kernel_table(model: Model) -> pd.DataFrame:
    """Each block's kernel and residual correlation by distance. A block that spans regions is listed under 'All'."""
    space, rows = model.space, []
    for number, block in enumerate(model.basis.blocks, 1):
        first, last, kernel = space.region[block.start], space.region[block.stop - 1], block.kernel
        name = space.region_names[first] if first == last else "All"
        points = zip(kernel.distances, kernel.empirical, kernel.fitted, strict=True)
        rows += [(name, number, *point, kernel.rho, kernel.nu) for point in points]
    return pd.DataFrame(rows, columns=["region", "block", "distance", "empirical", "kernel", "rho", "nu"])
