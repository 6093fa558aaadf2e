"""Two or more runs, made ready to draw side by side."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sbios_app.figures.layers import Painting, kind_of, limits, paint
from sbios_app.figures.scene import Scene
from sbios_app.figures.surfaces import scene_on
from sbios_app.state.display import Compared
from sbios_app.wording import RULES
from sbios_engine.errors import InputError
from sbios_engine.folder.reader import RunReader
from sbios_engine.result.result import Result
from sbios_engine.result.sentences import rule_name
from sbios_engine.scope import Scope
from sbios_engine.studies.compare import compare, differing_settings, shared_exposure
from sbios_engine.studies.saved_checks import rule_options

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
    differences: dict[str, tuple[str, ...]]  # each run's value, by the setting
    exposures: tuple[str, ...]  # all that any of the runs has
    warnings: tuple[str, ...]
    peak: int  # the place in the scene where the evidence is strongest, among the voxels that most runs select


def load(folders: Mapping[str, Path], wanted: Compared, scope: Scope) -> SideBySide:
    """`folders` are by the names to show."""
    saved = {}
    for name, folder in folders.items():
        if (result := RunReader(folder, scope).snapshot().result) is None:
            raise InputError(f"{name} has no maps yet.")
        saved[name] = result
    exposures = [one for result in saved.values() for one in (*result.exposures, *result.model.joint_models)]
    results = shared_exposure(saved, wanted.exposure if wanted.exposure in exposures else None)
    for name, result in results.items():
        if wanted.rule and wanted.rule not in result.rules:
            offered = "; ".join(RULES[rule] for rule in result.rules)
            raise InputError(result.worded(f"{name} can't select by that rule. It offers: {offered}."))
    options: dict[str, Any] = {
        name: value for name, value in (("select", wanted.rule), ("alpha", wanted.alpha)) if value
    }
    chosen = {name: result.using(**options) for name, result in results.items()}
    # A joint test has the settings of least squares, so all but the rule are taken from its run.
    each = [saved[name].settings.model_copy(update=rule_options(one.settings)) for name, one in chosen.items()]
    differing = differing_settings(each)
    return side_by_side(chosen, differing, tuple(dict.fromkeys(exposures)))


def side_by_side(
    results: Mapping[str, Result], differing: dict[str, tuple[str, ...]], exposures: tuple[str, ...]
) -> SideBySide:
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
            selected = f"{np.count_nonzero(shared.selected[name]):,} selected by {rule_name(result.settings)}"
            title, scale = f"{name}: {result.exposure_name}", kind_of("effect", result).scale
            painted.append(paint(shared.effects[name], shown[name], scale, title, f"{selected} · {result.units}", top))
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
        differing,
        exposures,
        shared.warnings,
        int(np.lexsort((strength, np.sum(list(shared.selected.values()), axis=0)))[-1]),
    )
