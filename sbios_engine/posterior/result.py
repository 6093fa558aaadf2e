"""A fit as its user sees it: maps, tables and a verdict for one exposure under one selection rule."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sbios_engine.errors import InputError
from sbios_engine.exporting import export_files
from sbios_engine.files import table_text
from sbios_engine.methods import Rule
from sbios_engine.model import Indicator, Model
from sbios_engine.posterior import clusters, derived, maps, selection, tables
from sbios_engine.posterior.account import cautions, describe_noise, finding
from sbios_engine.posterior.types import Posterior, Verdict
from sbios_engine.settings import AUTO, SUMMARY_OPTIONS, Settings
from sbios_engine.space.space import Space

if TYPE_CHECKING:
    from sbios_engine.posterior.scoring import Scores


@dataclass(frozen=True, eq=False)
class Result:
    """Immutable. `partial` marks a run that has not taken all its draws. `exposure` is an index."""

    model: Model
    posterior: Posterior | None  # None for mua
    settings: Settings
    partial: bool = False
    exposure: int = 0

    def using(self, exposure: int | str | None = None, **options: Any) -> "Result":
        """The same fit for another exposure, or with other values of SUMMARY_OPTIONS."""
        if unknown := [name for name in options if name not in SUMMARY_OPTIONS]:
            raise InputError(f"Changing {', '.join(unknown)} needs a new fit.", unknown[0])
        names = self.exposures
        index = self.exposure if exposure is None else names.index(exposure) if exposure in names else exposure
        if not isinstance(index, int) or index not in range(len(names)):
            raise InputError(f"This fit has no exposure {exposure}. It has: {', '.join(names)}.", "exposure")
        result = replace(self, settings=self.settings.replace(**options), exposure=index)
        if result.settings.rule == "tfce" and not self.model.permuted:
            raise InputError("The tfce rule needs a permutation test. Run `sbios permutation-test` first.", "select")
        if result.settings.rule not in self.rules:
            raise InputError(
                "This run was stored without the p-values that the calibrated rule needs. Fit it again.", "select"
            )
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
        """Of the test for any effect at all. Least squares had none in format 1, and gives NaN."""
        return self.indicator.whole_brain_p if self.model.indicators else float("nan")

    @property
    def indicator(self) -> Indicator:
        return self.model.indicators[self._indicator]

    @property
    def verdict(self) -> Verdict:
        if self.posterior is None:
            return Verdict("converged", "No sampling needed", "Least squares has an exact answer.")
        return self.posterior.verdict

    @property
    def no_evidence(self) -> float:
        """The PIP or RLAR of a voxel or region that the data say nothing about."""
        if not self.sampled:
            return float("nan")
        return 0.0 if self.learnt_prior else float(self.indicator.prior.mean())

    @property
    def learnt_prior(self) -> bool:
        """Whether π came from the data, so that PIP is near 0 where there is no evidence."""
        return self.settings.prior == AUTO

    @property
    def rules(self) -> tuple[Rule, ...]:
        ready = {"calibrated": self.model.calibrated, "tfce": bool(self.model.permuted)}
        return tuple(rule for rule in self.settings.offers.rules if ready.get(rule, True))

    def worded(self, text: str) -> str:
        """`text` with "vertex" for "voxel" on a surface, unless that could alter a name that the user gave."""
        return self.model.space.worded(text) if self._reworded else text

    @cached_property
    def _reworded(self) -> bool:
        model = self.model
        names = (*model.terms.names, *model.subjects, *model.space.region_names, self.settings.command())
        return model.space.grid.nouns[0] != "voxel" and all(model.space.worded(name) == name for name in names)

    @property
    def rule_text(self) -> str:
        return self.worded(selection.describe(self.settings, adjusted=self.model.weight_range is not None))

    @cached_property
    def finding(self) -> str:
        """How much was found and where, or that there is no evidence, in a sentence."""
        return self.worded(finding(self))

    @property
    def doubtful(self) -> bool:
        """Whether voxels are selected although the whole-brain test finds no effect."""
        return bool(self.settings.rule != "tfce" and self.whole_brain_p > self.settings.alpha and self.selected.any())

    @property
    def noise_text(self) -> str:
        """What was done about the noise, in a sentence or two."""
        return describe_noise(self)

    @property
    def each_exposure(self) -> list["Result"]:
        return [self if e == self.exposure else self.using(exposure=e) for e in range(len(self.exposures))]

    @cached_property
    def all_warnings(self) -> tuple[str, ...]:
        """Those of every exposure."""
        return tuple(dict.fromkeys(warning for one in self.each_exposure for warning in one.warnings))

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What a reader of these maps should know."""
        return tuple(map(self.worded, (*self.model.warnings, *cautions(self))))

    @cached_property
    def map_names(self) -> tuple[str, ...]:
        return maps.names(self)

    def values(self, name: str) -> np.ndarray:
        """One of `map_names` at the voxels of the analysis mask."""
        if name not in self.map_names:
            raise InputError(f"This fit has no map called {name}. It has: {', '.join(self.map_names)}.")
        if name not in self._maps:
            self._maps[name] = maps.compute(self, name)
        return self._maps[name]

    def image(self, name: str) -> Any:
        """One of `map_names`, 0 outside the mask, or 1 for a corrected p.

        It is NIfTI on the first image's grid, a Cifti2Image for CIFTI, and nilearn's SurfaceImage for other surfaces.
        """
        return self.model.space.image(*self._written(name))

    def map_files(self, name: str) -> dict[str, bytes]:
        """The same as files, by their names in an output folder."""
        column = name.removeprefix(maps.CONFOUNDER)
        stem = name if column == name else f"confounders/{file_stem(self.model.terms.names.index(column), column)}"
        return self.model.space.files(stem, *self._written(name))

    def _written(self, name: str) -> tuple[np.ndarray, float, str]:
        mark = "PROVISIONAL " if self.provisional else "PARTIAL " if self.partial else ""
        return self.values(name), name in maps.CORRECTED, f"{mark}SBIOS {self.settings.method} {name.partition(':')[0]}"

    @cached_property
    def selected(self) -> np.ndarray:
        chosen = self._passing()
        if self.settings.min_cluster_size > 1:
            labels = clusters.label_clusters(self.model.space, self.values("effect"), chosen)
            chosen = chosen & (np.bincount(labels)[labels] >= self.settings.min_cluster_size)
        return chosen

    def _passing(self) -> np.ndarray:
        settings, alpha = self.settings, self.settings.alpha
        if settings.rule == "calibrated":
            assert self.indicator.calibration is not None
            return self.indicator.calibration.selected(self.model.space, alpha) & (self.whole_brain_p <= alpha)
        if settings.rule == "tfce":
            return self.values("p_tfce") <= alpha
        q = self.model.adjusted_q[self.exposure]
        if self.posterior is None:
            return q <= alpha
        pip, pooled = self.values("pip"), self.posterior.pooled_z[self.exposure]
        if settings.rule == "pip":
            return pip > settings.pip_threshold
        if settings.rule == "morris":
            return selection.morris(pip, self._strength, alpha)
        if settings.rule == "match-mua":
            return selection.strongest(pip, self._strength, int((self.values("q") <= alpha).sum()))
        least = 0.5 if self.learnt_prior else np.maximum(self.indicator.prior, 0.5)
        return selection.spatial(pip > least, q, pooled, self.whole_brain_p, alpha)

    @cached_property
    def cluster_labels(self) -> np.ndarray:
        return clusters.label_clusters(self.model.space, self.values("effect"), self.selected)

    @cached_property
    def strongest(self) -> int:
        """The position of the voxel with the largest |t|. Unlike a peak of the posterior, it never moves."""
        return int(np.argmax(np.abs(self.model.adjusted.t(self.exposure))))

    @cached_property
    def region_order(self) -> np.ndarray:
        """The regions' numbers from the most evidence to the least."""
        p = self.indicator.region_p if self.model.indicators else np.zeros(len(self._evidence))
        return np.lexsort((p, -self._evidence))

    def regions(self) -> pd.DataFrame:
        """In the atlas's order, as `rlar_draws` is. Sort by `rank` for the order of evidence."""
        change = self.values("percent_change") if "percent_change" in self.map_names else None
        return tables.region_table(
            self.model, self.posterior, self.exposure, self.values("effect"), self._strength, self.selected, change
        ).assign(evidence=self._evidence, rank=np.argsort(self.region_order) + 1)

    def clusters(self) -> pd.DataFrame:
        return clusters.cluster_table(*self._clustered)

    def peaks(self) -> pd.DataFrame:
        return clusters.peak_table(*self._clustered)

    def cluster_regions(self) -> pd.DataFrame:
        return clusters.region_shares(self.model.space, self.cluster_labels)

    def cluster_mass(self) -> pd.DataFrame:
        """The permutation test's own clusters, with their corrected p."""
        if not self.model.permuted:
            raise InputError("This run has had no permutation test. Run `sbios permutation-test` first.")
        return clusters.mass_table(self.model.space, self.model.permuted[self.exposure])

    def to_arviz(self) -> Any:
        """The chains as ArviZ's DataTree: each region's RLAR, and the whole-brain traces."""
        if self.posterior is None or self.provisional:
            raise InputError(f"This fit has no draws: {'it is in warm-up' if self.sampled else 'mua takes none'}.")
        return self.posterior.traces.to_arviz(self._indicator, self.model.space.region_names)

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
        makers = (
            self.regions,
            self.clusters,
            self.peaks,
            self.cluster_regions,
            *[self.cluster_mass] * bool(self.model.permuted),
        )
        files = {f"{make.__name__}.tsv": table_text(make()).encode() for make in makers}
        for name in self.map_names:
            files |= self.map_files(name)
        return files

    def save(self, folder: Path | str, overwrite: bool = False) -> None:
        """Write `files` to a folder. `overwrite` replaces an earlier export, and never a file of the user's."""
        export_files(Path(folder), self.files(), overwrite)

    @cached_property
    def _maps(self) -> dict[str, np.ndarray]:
        return {}

    @property
    def _indicator(self) -> int:
        return self.model.indicator_of(self.exposure)

    @property
    def _clustered(self) -> tuple[Space, np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]:
        pip = self.values("pip") if self.sampled else None
        return self.model.space, self.cluster_labels, self.values("effect"), self._strength, pip

    @cached_property
    def _strength(self) -> np.ndarray:
        return np.abs(self.values("effect")) / self.model.adjusted.standard_error(self.exposure)

    @cached_property
    def _evidence(self) -> np.ndarray:
        """Σ t² over each region's selected voxels. Unlike RLAR, it grows with an effect's extent and strength."""
        squares = self.model.adjusted.t(self.exposure) ** 2
        return np.add.reduceat(squares * self.selected, self.model.space.region_starts)


def file_stem(column: int, name: str) -> str:
    """A design column's name, made safe for any file system and unique by its position."""
    return f"{column + 1}_{re.sub(r'[^A-Za-z0-9]+', '_', name).strip('_')[:40]}".rstrip("_")
