"""A fit as its user sees it: maps, tables and a verdict for one exposure under one selection rule."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import nibabel as nib
import numpy as np
import pandas as pd

from sbios_engine.errors import InputError
from sbios_engine.files import image_bytes, table_text, write_together
from sbios_engine.methods import Rule
from sbios_engine.model import Model
from sbios_engine.posterior import derived, selection, tables
from sbios_engine.posterior.types import Posterior, Verdict
from sbios_engine.settings import Settings

if TYPE_CHECKING:
    from sbios_engine.posterior.scoring import Scores

_SUMMARY_OPTIONS = ("select", "alpha", "pip_threshold", "change", "effect_size")
_CONFOUNDER = "confounder:"
_MISFIT_ERRORS, _MISFIT_SHARE = 4.0, 0.02


@dataclass(frozen=True, eq=False)
class Result:
    """Immutable. `partial` marks a run that has not taken all its draws. `exposure` is an index."""

    model: Model
    posterior: Posterior | None  # None for mua
    settings: Settings
    partial: bool = False
    exposure: int = 0

    def using(self, exposure: int | str | None = None, **options: Any) -> "Result":
        """The same fit for another exposure, or under another select, alpha, pip_threshold, change or effect_size."""
        if unknown := [name for name in options if name not in _SUMMARY_OPTIONS]:
            raise InputError(f"Changing {', '.join(unknown)} needs a new fit.", unknown[0])
        names = self.exposures
        index = self.exposure if exposure is None else names.index(exposure) if exposure in names else exposure
        if not isinstance(index, int) or index not in range(len(names)):
            raise InputError(f"This fit has no exposure {exposure}. It has: {', '.join(names)}.", "exposure")
        result = replace(self, settings=self.settings.replace(**options), exposure=index)
        if options.get("change") is not None and result.settings.change:
            derived.design_rows(self.model.terms, index, result.settings.change)
        return result

    @property
    def exposures(self) -> tuple[str, ...]:
        return self.model.terms.exposures

    @property
    def exposure_name(self) -> str:
        return self.exposures[self.exposure]

    @property
    def units(self) -> str:
        """What a value of the effect map means."""
        return f"image units, {self.model.terms.meanings[self.exposure]}"

    @property
    def sampled(self) -> bool:
        """Whether the method draws from a posterior, and so has PIP, RLAR and chains."""
        return self.settings.offers.sampled

    @property
    def provisional(self) -> bool:
        """Whether the maps come from warm-up, and so must not be reported."""
        return self.posterior is not None and self.posterior.provisional

    @property
    def n_draws(self) -> int:
        """Kept draws a chain."""
        return self.posterior.n_draws if self.posterior else 0

    @property
    def whole_brain_p(self) -> float:
        """Of the sign-flip test for any effect at all; NaN for mua."""
        return self.model.indicators[self._indicator].whole_brain_p if self.posterior else float("nan")

    @property
    def verdict(self) -> Verdict:
        if self.posterior is None:
            return Verdict("converged", "No sampling needed", "Least squares has an exact answer.")
        return self.posterior.verdict

    @property
    def no_evidence(self) -> float:
        """The PIP or RLAR of a voxel or region that the data say nothing about."""
        return float(self.model.prior_inclusion.mean())

    @property
    def rules(self) -> tuple[Rule, ...]:
        return self.settings.offers.rules

    @property
    def rule_text(self) -> str:
        return selection.describe(self.settings)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What a reader of these maps should know."""
        found = list(self.model.warnings)
        if self.settings.permute is not None:
            found.append("The exposure was shuffled on purpose: anything selected here is false.")
        if not self.sampled or self.provisional:
            return tuple(found)
        if self.selected.any() and self.whole_brain_p > self.settings.alpha:
            found.append(
                f"Voxels are selected although the whole-brain test finds no effect (p = {self.whole_brain_p:.3f}). "
                "They may all be false: run the null check."
            )
        gap = np.abs(self.values("effect") - self.values("mua_effect"))
        share = float((gap > _MISFIT_ERRORS * self.model.voxelwise.standard_error(self.exposure)).mean())
        if share > _MISFIT_SHARE:
            found.append(
                f"At {share:.0%} of voxels the effect map is over {_MISFIT_ERRORS:g} standard errors from the voxel's "
                "own estimate. The effect has finer detail than the smooth basis holds, so the intervals there are "
                "too narrow. Compare with the mua_effect map, or raise --basis-share."
            )
        return tuple(found)

    @cached_property
    def map_names(self) -> tuple[str, ...]:
        terms, settings = self.model.terms, self.settings
        optional = {
            "truth": self.model.truth is not None and self.exposure == 0,
            "percent_change": self._has_change(),
            "exceedance": settings.effect_size is not None and bool(self.posterior and self.posterior.draws),
        }
        return (
            *(["pip"] if self.sampled else []),
            *("effect", "effect_sd", "selected", "coverage", "mask", "mean", "t", "q", "mua_effect"),
            *(name for name, present in optional.items() if present),
            *(_CONFOUNDER + name for name in terms.names[terms.n_exposures :] if name != "intercept"),
        )

    def values(self, name: str) -> np.ndarray:
        """One of `map_names` at the voxels of the analysis mask."""
        if name not in self.map_names:
            raise InputError(f"This fit has no map called {name}. It has: {', '.join(self.map_names)}.")
        if name not in self._maps:
            self._maps[name] = self._compute(name)
        return self._maps[name]

    def image(self, name: str) -> nib.Nifti1Image:
        """One of `map_names` on the first image's grid, 0 outside the mask."""
        image = self.model.space.image(self.values(name))
        mark = "PROVISIONAL " if self.provisional else "PARTIAL " if self.partial else ""
        image.header["descrip"] = f"{mark}SBIOS {self.settings.method} {name.partition(':')[0]}".encode()
        return image

    @cached_property
    def selected(self) -> np.ndarray:
        settings, alpha = self.settings, self.settings.alpha
        if self.posterior is None:
            return self.values("q") <= alpha
        pip, pooled = self.values("pip"), self.posterior.pooled_z[self.exposure]
        if settings.rule == "pip":
            return pip > settings.pip_threshold
        if settings.rule == "morris":
            return selection.morris(pip, self._strength, alpha)
        if settings.rule == "match-mua":
            return selection.strongest(pip, self._strength, int((self.values("q") <= alpha).sum()))
        return selection.spatial(pip, self.model.prior_inclusion, self.values("q"), pooled, self.whole_brain_p, alpha)

    @cached_property
    def cluster_labels(self) -> np.ndarray:
        return tables.label_clusters(self.model.space, self.values("effect"), self.selected)

    def regions(self) -> pd.DataFrame:
        change = self.values("percent_change") if "percent_change" in self.map_names else None
        return tables.region_table(
            self.model, self.posterior, self.exposure, self.values("effect"), self._strength, self.selected, change
        )

    def clusters(self) -> pd.DataFrame:
        pip = self.values("pip") if self.sampled else None
        return tables.cluster_table(self.model.space, self.cluster_labels, self.values("effect"), self._strength, pip)

    def rlar_draws(self) -> np.ndarray:
        """(draws, chains, regions); no draws for mua."""
        if self.posterior is None:
            return np.empty((0, 0, len(self.model.space.region_names)))
        return self.posterior.traces.rlar[self.posterior.traces.kept, :, self._indicator]

    def voxel_draws(self, voxel: int) -> tuple[np.ndarray, np.ndarray] | None:
        """Iterations (K,) and β·δ (K, chains) at a position in the vectors of `values`."""
        if self.posterior is None or (draws := self.posterior.draws) is None:
            return None
        return draws.iterations, derived.voxel_draws(self.model, draws, self.exposure, int(voxel))

    def kernel_correlation(self) -> pd.DataFrame:
        return tables.kernel_table(self.model)

    def scores(self) -> "Scores | None":
        """Accuracy against a simulation's truth."""
        from sbios_engine.posterior.scoring import score

        return None if self.model.truth is None else score(self)

    def files(self) -> dict[str, bytes]:
        """This exposure's maps and tables, by their names in an output folder."""
        files = {
            "regions.tsv": table_text(self.regions()).encode(),
            "clusters.tsv": table_text(self.clusters()).encode(),
        }
        for name in self.map_names:
            column = name.removeprefix(_CONFOUNDER)
            stem = name if column == name else f"confounders/{file_stem(self.model.terms.names.index(column), column)}"
            files[f"{stem}.nii.gz"] = image_bytes(self.image(name))
        return files

    def save(self, folder: Path | str, overwrite: bool = False) -> None:
        """Write `files` to a folder."""
        files = {Path(folder) / name: data for name, data in self.files().items()}
        if not overwrite and (taken := [path.name for path in files if path.exists()]):
            raise InputError(f"{folder} already has {', '.join(taken)}. Choose another folder, or pass overwrite=True.")
        write_together(files)

    @cached_property
    def _maps(self) -> dict[str, np.ndarray]:
        return {}

    @property
    def _indicator(self) -> int:
        return self.model.indicator_of(self.exposure)

    @cached_property
    def _strength(self) -> np.ndarray:
        return np.abs(self.values("effect")) / self.model.voxelwise.standard_error(self.exposure)

    def _has_change(self) -> bool:
        """`change` is in one exposure's units, so it may not suit the others."""
        try:
            return bool(
                self.settings.change and len(derived.design_rows(self.model.terms, self.exposure, self.settings.change))
            )
        except InputError:
            return False

    def _compute(self, name: str) -> np.ndarray:
        model, posterior, e, fit = self.model, self.posterior, self.exposure, self.model.voxelwise
        match name:
            case "pip" if posterior:
                return posterior.pip[self._indicator]
            case "effect" if posterior:
                return posterior.effect[e]
            case "effect_sd":
                return posterior.effect_sd[e] if posterior else fit.standard_error(e)
            case "effect" | "mua_effect":
                return fit.coefficients[e]
            case "selected":
                return self.selected
            case "coverage":
                return model.coverage
            case "mask":
                return np.ones(len(model.coverage), bool)
            case "mean":
                return fit.mean
            case "t":
                return fit.coefficients[e] / fit.standard_error(e)
            case "q":
                return model.voxelwise_q[e]
            case "truth" if model.truth is not None:
                return model.truth
            case "percent_change" if self.settings.change:
                return derived.percent_change(model, posterior, e, self.settings.change)
            case "exceedance" if posterior and posterior.draws and self.settings.effect_size is not None:
                return derived.exceedance(model, posterior.draws, e, self.settings.effect_size)
        return derived.coefficients(model, posterior)[model.terms.names.index(name.removeprefix(_CONFOUNDER))]


def file_stem(column: int, name: str) -> str:
    """A design column's name, made safe for any file system and unique by its position."""
    return f"{column + 1}_{re.sub(r'[^A-Za-z0-9]+', '_', name).strip('_')[:40]}".rstrip("_")
