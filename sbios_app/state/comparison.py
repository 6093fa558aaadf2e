"""Two or more runs, made ready to draw side by side."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sbios_app.figures.layers import Painting, kind_of, limits, paint
from sbios_app.figures.scene import Scene
from sbios_app.figures.surfaces import scene_on
from sbios_engine.result.result import Result
from sbios_engine.studies.compare import compare

_MOST_POINTS = 5000


@dataclass(frozen=True, eq=False)
class SideBySide:
    names: tuple[str, ...]
    scene: Scene
    paintings: dict[bool, list[Painting]]  # by whether only the selected voxels are drawn
    effects: np.ndarray  # (runs, points) at a sample of the shared voxels, the least observed last
    coverage: np.ndarray  # (points,)
    bands: pd.DataFrame
    agreement: pd.DataFrame
    warnings: tuple[str, ...]
    peak: int  # the place in the scene where the evidence is strongest, among the voxels that most runs select


def side_by_side(results: Mapping[str, Result]) -> SideBySide:
    """Effects in the same units share one colour scale."""
    shared, first = compare(results), next(iter(results.values()))
    names, space = tuple(shared.names), first.model.space
    mean = space.volume(first.model.fits.plain.mean).ravel()[shared.voxels]
    paintings: dict[bool, list[Painting]] = {True: [], False: []}
    for only_selected, painted in paintings.items():
        shown = {name: shared.selected[name] | (not only_selected) for name in names}
        for name in names:
            result = results[name]
            alike = [shared.effects[other][shown[other]] for other in names if results[other].units == result.units]
            top = limits(np.concatenate(alike), "signed")[1]
            caption = f"{result.units} · {np.count_nonzero(shared.selected[name]):,} selected by {result.settings.rule}"
            painted.append(
                paint(shared.effects[name], shown[name], kind_of("effect", result).scale, name, caption, top)
            )
    strength = space.volume(first.test.size).take(shared.voxels)
    sample = np.random.default_rng(0).permutation(len(shared.voxels))[:_MOST_POINTS]
    sample = sample[np.argsort(-shared.coverage[sample], kind="stable")]
    return SideBySide(
        names,
        scene_on(shared.grid, shared.voxels, space.in_mni, mean),
        paintings,
        np.stack([shared.effects[name][sample] for name in names]),
        shared.coverage[sample],
        shared.bands(),
        shared.agreement(),
        shared.warnings,
        int(np.lexsort((strength, np.sum(list(shared.selected.values()), axis=0)))[-1]),
    )
