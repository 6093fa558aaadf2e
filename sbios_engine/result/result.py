"""`Result`: the public front on a fit's maps, tables and sentences."""

from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

import sbios_engine
from sbios_engine.errors import InputError
from sbios_engine.exporting import export_files
from sbios_engine.files import table_text
from sbios_engine.posterior.types import Verdict
from sbios_engine.result import (
    agreement,
    cautions,
    clusters,
    derived,
    display,
    maps,
    noise_words,
    scoring,
    sentences,
    tables,
)
from sbios_engine.result.place import Where
from sbios_engine.result.view import FitView

_INHERITED = ("alpha", "min_cluster_size", "units")


class Result(FitView):
    """A fit, for one exposure under one selection rule. See docs/reference.md."""

    def __repr__(self) -> str:
        return "\n".join(self._headlines())

    def _repr_html_(self) -> str | None:
        if self.model.terms.discloses:
            return None  # a notebook then shows the text, and is saved with no picture of that subject
        # Figures belong to the app, which nothing else in the engine needs.
        save_figure = import_module("sbios_app").save_figure
        return display.as_html(self._headlines(), lambda path: save_figure(self, path, dpi=110), self.regions())

    def _headlines(self) -> list[str]:
        title = f"SBIOS result for {self.exposure_name}: {self.settings.method}, {len(self.model.subjects):,} images"
        lines = [title, self.finding]
        if self.partial:
            lines.append("PARTIAL: it has not taken all its draws.")
        if self.sampled:
            lines.append(f"{self.verdict.headline}.")
        return lines + [f"Warning: {warning}" for warning in self.warnings]

    @property
    def n_draws(self) -> int:
        """Kept draws a chain."""
        return self.posterior.n_draws if self.posterior else 0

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
        return 0.0 if self.learnt_prior else float(self.inference.prior.mean())

    def worded(self, text: str) -> str:
        """`text` with "vertex" for "voxel" on a surface, unless that could alter a name that the user gave."""
        return self.model.space.worded(text) if self._reworded else text

    @cached_property
    def _reworded(self) -> bool:
        model = self.model
        names = (*model.terms.names, *model.subjects, *model.space.region_names, self.settings.command())
        return model.space.grid.nouns[0] != "voxel" and all(model.space.worded(name) == name for name in names)

    @cached_property
    def finding(self) -> str:
        """How much was found and where, or that there is no evidence, in a sentence."""
        return self.worded(sentences.finding(self))

    @property
    def findings(self) -> list[str]:
        return [self.worded(sentences.own_finding(one)) for one in self.each_finding]

    @property
    def each_finding(self) -> list[Self]:
        """The results that have a finding of their own: each joint test, and then each exposure."""
        each = [one for one in self.each_exposure if not (one.selects_jointly and one.exposure)]
        joint = [one for one in self.joint_tests if one.members != self.inference.exposures]
        return [*joint, *each]

    def ask(self, question: str, **options: Any) -> "Result | dict[str, Result]":
        """`sbios_engine.ask` of this run, under this result's α, least cluster size and units."""
        inherited = {name: getattr(self.settings, name) for name in _INHERITED}
        return sbios_engine.ask(self, question, **inherited | options)

    def subject_values(self, where: Where) -> pd.DataFrame:
        """`sbios_engine.subject_values` of this result, whose rule numbers the clusters."""
        return sbios_engine.subject_values(self, where)

    def curve(self, variable: str, where: Where, by: str | None = None) -> pd.DataFrame:
        """`sbios_engine.curve` of this result."""
        return sbios_engine.curve(self, variable, where, by)

    @property
    def rule_text(self) -> str:
        return self.worded(sentences.describe_rule(self))

    @property
    def noise_text(self) -> str:
        """What was done about the noise, in a sentence or two."""
        return self.worded(noise_words.describe_noise(self))

    @cached_property
    def agreement_text(self) -> str:
        """For the paper's samplers, its own test of convergence and how far the chains' selections agree."""
        return agreement.describe_agreement(self)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What a reader of these maps should know."""
        return tuple(map(self.worded, (*self.model.remarks.warnings, *cautions.cautions(self))))

    @cached_property
    def all_warnings(self) -> tuple[str, ...]:
        """Those of every exposure."""
        return tuple(dict.fromkeys(warning for one in self.each_exposure for warning in one.warnings))

    @cached_property
    def map_names(self) -> tuple[str, ...]:
        return maps.names(self)

    def values(self, name: str) -> np.ndarray:
        """One of `map_names` at the voxels of the analysis mask."""
        if name not in self.map_names:
            if name in (maps.CONFOUNDER + self.model.terms.names[column] for column in self.model.terms.withheld):
                raise InputError(f"The map {name} is withheld: it would give back the images of one or two subjects.")
            raise InputError(f"This fit has no map called {name}. It has: {', '.join(self.map_names)}.")
        if name not in self._maps:
            self._maps[name] = maps.compute(self, name)
        return self._maps[name]

    @cached_property
    def _maps(self) -> dict[str, np.ndarray]:
        return {}

    def image(self, name: str) -> Any:
        """One of `map_names`, 0 outside the mask, or 1 for a p.

        It is NIfTI on the cohort's grid, a Cifti2Image for CIFTI, and nilearn's SurfaceImage for other surfaces. For
        features it is a pandas Series, or for edges a square DataFrame, with NaN for any that was not analysed.
        """
        return self.model.space.image(self.values(name), *maps.labelling(self, name))

    def map_files(self, name: str) -> dict[str, bytes]:
        """The same as files, by their names in an output folder."""
        self.model.terms.require_shareable()
        return self.model.space.files(maps.stem(self, name), self.values(name), *maps.labelling(self, name))

    def features(self) -> pd.DataFrame:
        """A row for each feature, with its `name` and each map."""
        if self.model.space.grid.is_image:
            raise InputError("This fit is of images, which have no table of features. See `image` and `values`.")
        return maps.feature_table(self.model.space, {name: self.values(name) for name in self.map_names})

    def regions(self) -> pd.DataFrame:
        """In the atlas's order, as `rlar_draws` is. Sort by `rank` for the order of evidence."""
        return tables.region_table(self, self.values("percent_change") if "percent_change" in self.map_names else None)

    def clusters(self) -> pd.DataFrame:
        maps = self.cluster_labels, self.effect, self.strength, self.pip
        return clusters.cluster_table(self.model.space, *maps, self.permuted)

    def peaks(self) -> pd.DataFrame:
        maps = self.cluster_labels, self.effect, self.strength, self.pip
        return clusters.peak_table(self.model.space, *maps, self.permuted)

    def cluster_regions(self) -> pd.DataFrame:
        return clusters.region_shares(self.model.space, self.cluster_labels)

    def cluster_mass(self) -> pd.DataFrame:
        """The permutation test's own clusters, with their corrected p."""
        if not self.model.permuted:
            raise InputError("This run has had no permutation test. Run `sbios permutation-test` first.")
        return clusters.mass_table(self.model.space, self.model.permuted[self.exposure], self.joint)

    def kernel_correlation(self) -> pd.DataFrame:
        return tables.kernel_table(self.model)

    def scores(self) -> scoring.Scores | None:
        """Accuracy against a simulation's truth."""
        return None if self.model.truth is None else scoring.score(self)

    def to_arviz(self) -> Any:
        """The chains as ArviZ's DataTree: each region's RLAR, and the whole-brain traces."""
        if self.posterior is None or self.provisional:
            raise InputError(f"This fit has no draws: {'it is in warm-up' if self.sampled else 'mua takes none'}.")
        return self.posterior.traces.to_arviz(self.indicator, self.model.space.region_names)

    def rlar_draws(self) -> np.ndarray:
        """(draws, chains, regions); no draws for mua."""
        if self.posterior is None:
            return np.empty((0, 0, len(self.model.space.region_names)))
        return self.posterior.traces.rlar[self.posterior.traces.kept, :, self.indicator]

    def voxel_draws(self, voxel: int) -> tuple[np.ndarray, np.ndarray] | None:
        """Iterations (K,) and β·δ (K, chains) at a position in the vectors of `values`."""
        if self.posterior is None or self.joint or (draws := self.posterior.draws) is None:
            return None
        return draws.iterations, derived.voxel_draws(self.model, draws, self.exposure, int(voxel))

    def files(self) -> dict[str, bytes]:
        """This exposure's maps and tables, by their names in an output folder."""
        self.model.terms.require_shareable()
        makers = [self.regions, self.clusters, self.peaks, self.cluster_regions]
        if self.model.permuted:
            makers.append(self.cluster_mass)
        files = {f"{make.__name__}.tsv": table_text(make()).encode() for make in makers}
        grid = self.model.space.grid
        if not grid.is_image:
            files["features.tsv"] = maps.feature_file(self.features())
        for name in self.map_names if grid.has_map_files else ():
            files |= self.map_files(name)
        return files

    def save(self, folder: Path | str, overwrite: bool = False) -> None:
        """Write `files` to a folder. `overwrite` replaces all of an earlier export, and never a file of the user's."""
        export_files(Path(folder), self.files(), overwrite, maps.is_result_file)
