"""Two or more runs on the voxels that they share."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
import pandas as pd

from sbios_engine.errors import InputError
from sbios_engine.result.result import Result
from sbios_engine.result.sentences import rule_name
from sbios_engine.settings import Settings, group_of, methods_using
from sbios_engine.space.geometry import Geometry
from sbios_engine.typed import as_text

# Bands of observed proportion: the paper's three, and one below them for a lower --min-coverage.
BAND_EDGES = (0.5, 0.7, 0.9)
BAND_NAMES = ("[0, 0.5)", "[0.5, 0.7)", "[0.7, 0.9)", "[0.9, 1]")
_UNUSED = "not used"
_RESOLVED = {"select": "rule", "noise_model": "noise", "prior_inclusion": "prior", "chains": "n_chains"}
_RESOLVED |= {"warmup": "n_warmup", "draws": "n_draws"}


@dataclass(frozen=True, eq=False)
class Comparison:
    names: tuple[str, ...]
    grid: Geometry
    voxels: np.ndarray  # (v,) flat numbers on the RAS grid
    coverage: np.ndarray  # (v,) of the first run
    effects: dict[str, np.ndarray]
    selected: dict[str, np.ndarray]
    warnings: tuple[str, ...]
    differing: dict[str, tuple[str, ...]] = field(default_factory=dict)  # each run's value, by the setting's name

    def differences(self) -> pd.DataFrame:
        """Every setting that is not the same in all the runs."""
        rows = [[name, *values] for name, values in self.differing.items()]
        return pd.DataFrame(rows, columns=["setting", *self.names])

    @property
    def band(self) -> np.ndarray:
        """Each voxel's index into BAND_NAMES."""
        return np.searchsorted(BAND_EDGES, self.coverage + 1e-9)

    def bands(self) -> pd.DataFrame:
        """The share of voxels that each run selects, by observed proportion."""
        rows = [
            [label, int(inside.sum()), *(self.selected[name][inside].mean() for name in self.names)]
            for index, label in enumerate(BAND_NAMES)
            if (inside := self.band == index).any()
        ]
        return pd.DataFrame(rows, columns=["band", "voxels", *self.names])

    def agreement(self) -> pd.DataFrame:
        """For each pair, the correlation of the effects and the Dice overlap of the selections."""
        rows = []
        for first, second in itertools.combinations(self.names, 2):
            a, b = self.selected[first], self.selected[second]
            with np.errstate(all="ignore"):
                correlation = np.corrcoef(self.effects[first], self.effects[second])[0, 1]
                rows.append((first, second, correlation, 2 * (a & b).sum() / (a.sum() + b.sum())))
        return pd.DataFrame(rows, columns=["first", "second", "correlation", "dice"])


def compare(results: Mapping[str, Result]) -> Comparison:
    if len(results) < 2:
        raise InputError("A comparison needs two or more runs.")
    (reference, first), *others = results.items()
    grid = first.model.space.grid
    for name, result in others:
        if not grid.matches(result.model.space.grid):
            raise InputError(f"{name} is on another grid or mesh than {reference}, so their maps can't be compared.")
    voxels = reduce(np.intersect1d, [result.model.space.voxels for result in results.values()])
    if not len(voxels):
        raise InputError(f"These runs have no {grid.nouns[0]} in common.")

    def shared(result: Result, name: str) -> np.ndarray:
        return result.model.space.volume(result.values(name)).ravel()[voxels]

    warnings = [f"{name} is partial." for name, result in results.items() if result.partial]
    warnings += [
        f"{name} maps {result.exposure_name}, and {reference} maps {first.exposure_name}."
        for name, result in others
        if result.exposure_name != first.exposure_name
    ]
    if len(rules := {result.settings.rule for result in results.values()}) > 1:
        warnings.append(f"The runs select by different rules ({', '.join(sorted(rules))}), which alone can part them.")
    elif len(levels := dict.fromkeys(rule_name(result.settings) for result in results.values())) > 1:
        warnings.append(f"The runs select at different levels ({'; '.join(levels)}), which alone can part them.")
    return Comparison(
        tuple(results),
        grid,
        voxels,
        np.round(shared(first, "coverage").astype(float), 6),
        {name: shared(result, "effect") for name, result in results.items()},
        {name: shared(result, "selected") > 0 for name, result in results.items()},
        tuple(warnings),
        differing_settings([result.settings for result in results.values()]),
    )


def shared_exposure(results: Mapping[str, Result], name: str | None = None) -> dict[str, Result]:
    """Each run for the exposure `name`, or else for the first that they all have. One that lacks it stays as it is."""
    offered = [(*result.exposures, *result.model.joint_models) for result in results.values()]
    if name is None:
        name = next((one for one in offered[0] if all(one in names for names in offered)), None)
    elif not any(name in names for names in offered):
        known = ", ".join(dict.fromkeys(itertools.chain(*offered)))
        raise InputError(f"None of these runs has the exposure {name}. They have: {known}.", "exposure")
    pairs = zip(results.items(), offered, strict=True)
    return {run: result.using(name) if name in names else result for (run, result), names in pairs}


def differing_settings(each: list[Settings]) -> dict[str, tuple[str, ...]]:
    """A setting counts only among the runs whose method uses it, and a default as what it stands for."""
    found = {}
    for name in Settings.model_fields:
        values = tuple(_in_effect(settings, name) for settings in each)
        if name != "cohort" and len(set(values) - {_UNUSED}) > 1:  # where the images are kept changes nothing
            found[name] = values
    return found


def _in_effect(settings: Settings, name: str) -> str:
    if settings.method not in (methods_using(name) or (settings.method,)):
        return _UNUSED
    if group_of(name) in ("Kernel", "Sampler") and name != "seed" and not settings.offers.sampled:
        return _UNUSED
    value = getattr(settings, _RESOLVED.get(name, name))
    return "none" if value in (None, ()) else as_text(value)
