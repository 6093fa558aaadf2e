"""One exposure of a fit under one selection rule: what every map, table and sentence is made from."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from sbios_engine.design.profiles import design_rows
from sbios_engine.errors import InputError
from sbios_engine.infer import rules
from sbios_engine.infer.inference import Inference
from sbios_engine.infer.permutation import Permuted
from sbios_engine.infer.sizes import Sizes
from sbios_engine.infer.whole_brain import LEAST_P
from sbios_engine.methods import Rule
from sbios_engine.model import Model
from sbios_engine.posterior.types import Posterior
from sbios_engine.result.clusters import label_clusters
from sbios_engine.result.unsampled import without_sampling
from sbios_engine.result.voxel_tests import VoxelTest, between_subjects, voxel_test
from sbios_engine.settings import AUTO, SUMMARY_OPTIONS, Settings


@dataclass(frozen=True, eq=False)
class FitView:
    """Immutable. `partial` marks a run that has not taken all its draws. `exposure` is an index."""

    model: Model
    posterior: Posterior | None  # None for mua
    settings: Settings
    partial: bool = False
    exposure: int = 0
    folder: Path | None = None  # the run's, if it has one
    keeper: object = None  # a temporary folder lasts as long as this does
    early: bool = False  # it stands in, with no posterior, while a run's first draws are awaited

    def using(self, exposure: int | str | None = None, **options: Any) -> Self:
        """The same fit for another exposure or a term's joint test, or with other values of SUMMARY_OPTIONS."""
        if unknown := [name for name in options if name not in SUMMARY_OPTIONS]:
            raise InputError(f"Changing {', '.join(unknown)} needs a new fit.", unknown[0])
        result = replace(self, settings=self.settings.replace(**options))
        if (result.settings.rule, result.settings.alpha) != (self.settings.rule, self.settings.alpha):
            rules.require_reachable(result.settings)
        if isinstance(exposure, str) and exposure in self.model.joint_models:
            return result._joint_test(self.model.joint_models[exposure])
        if exposure is not None:
            result = replace(result, exposure=self._index_of(exposure))
        if result.settings.rule == "tfce" and not self.model.permuted:
            raise InputError("The tfce rule needs a permutation test. Run `sbios permutation-test` first.", "select")
        if result.settings.rule not in self.rules:
            raise InputError(
                "This run was stored without the p-values that the calibrated rule needs. Fit it again.", "select"
            )
        if options.get("change") is not None and result.settings.change:
            design_rows(self.model.terms, result.exposure, result.settings.change)
        return result

    def _index_of(self, exposure: int | str) -> int:
        names = self.exposures
        index = names.index(exposure) if isinstance(exposure, str) and exposure in names else exposure
        if not isinstance(index, int) or index not in range(len(names)):
            known = ", ".join((*self.model.joint_models, *names))
            raise InputError(f"This fit has no exposure {exposure}. It has: {known}.", "exposure")
        return self.exposure if self.model.question else index

    def _joint_test(self, model: Model) -> Self:
        """It has no posterior, and no permutation test."""
        settings = without_sampling(self.settings).replace(change=None)
        if settings.rule == "tfce":
            settings = settings.replace(select="calibrated")
        first = model.inferences[0].exposures[0]
        return replace(self, model=model, posterior=None, settings=settings, partial=False, exposure=first)

    @property
    def each_exposure(self) -> list[Self]:
        if self.model.question:
            return [self]
        return [self if e == self.exposure else self.using(exposure=e) for e in range(len(self.exposures))]

    @cached_property
    def joint_tests(self) -> list[Self]:
        """Of each exposure that has several columns."""
        return [self._joint_test(model) for model in self.model.joint_models.values()]

    @property
    def joint_test(self) -> Self | None:
        """Of the term that this exposure is one column of."""
        return next((one for one in self.joint_tests if self.exposure in one.members), None)

    @property
    def exposures(self) -> tuple[str, ...]:
        return (self.model.question.text,) if self.model.question else self.model.terms.exposures

    @property
    def exposure_name(self) -> str:
        return self.model.question.text if self.model.question else self.exposures[self.exposure]

    @property
    def joint(self) -> bool:
        """Whether this is a test of several columns as one, which has no sign."""
        return self.model.question is not None and self.model.question.joint

    @property
    def members(self) -> tuple[int, ...]:
        """The design's columns that the maps are of."""
        return self.inference.exposures if self.joint else (self.exposure,)

    @property
    def selects_jointly(self) -> bool:
        """Whether one column is shown under a selection that it shares with others."""
        return not self.joint and len(self.inference.exposures) > 1 and self.settings.rule != "tfce"

    @property
    def image_units(self) -> str:
        return self.settings.units or (
            "shares of each image's mean" if self.settings.scale == "global" else "image units"
        )

    @property
    def units(self) -> str:
        """What a value of the effect map means."""
        if self.joint:
            return f"{self.image_units}, as the sd between subjects that {self.exposure_name} accounts for"
        return f"{self.image_units}, {self.model.terms.meanings[self.exposure]}"

    @property
    def sizes(self) -> Sizes | None:
        return self.model.sizes[self.exposure] if self.model.sizes else None

    @property
    def permuted(self) -> Permuted | None:
        """This exposure's permutation test, once there has been one."""
        return self.model.permuted[self.exposure] if self.model.permuted else None

    @property
    def row_noun(self) -> str:
        """What a row of the design is called: in groups, one subject may have several."""
        return "image" if self.model.fits.groups else "subject"

    @property
    def indicator(self) -> int:
        return self.model.indicator_of(self.exposure)

    @property
    def inference(self) -> Inference:
        return self.model.inferences[self.indicator]

    @property
    def whole_brain_p(self) -> float:
        """Of the test for any effect at all; NaN if the run has none."""
        return self.inference.whole_brain_p

    @property
    def finds_effect(self) -> bool:
        """Whether the whole-brain p is at most α, or is as small as it can be."""
        return self.whole_brain_p <= max(self.settings.alpha, LEAST_P)

    @property
    def sampled(self) -> bool:
        """Whether there is a posterior, and so PIP, RLAR and chains."""
        return self.settings.offers.sampled

    @property
    def provisional(self) -> bool:
        """Whether the maps come from warm-up, and so must not be reported."""
        return self.posterior is not None and self.posterior.provisional

    @property
    def learnt_prior(self) -> bool:
        """Whether π came from the data, so that PIP is near 0 where there is no evidence."""
        return self.settings.prior == AUTO

    @property
    def rules(self) -> tuple[Rule, ...]:
        ready = {"calibrated": self.model.calibrated, "tfce": bool(self.model.permuted)}
        return tuple(rule for rule in self.settings.offers.rules if ready.get(rule, True))

    @property
    def selects_locally(self) -> bool:
        """Whether the rule looks beyond the shared noise. Least squares' own rule does only if told to."""
        if self.inference.local is None or self.settings.rule == "tfce":
            return False
        return self.settings.rule != "fdr" or self.settings.noise == "local"

    @property
    def shows_local_effect(self) -> bool:
        """Whether the effect map leaves out what the whole brain shares."""
        return self.sampled and self.inference.local is not None

    @property
    def plain_test(self) -> VoxelTest:
        return voxel_test(self.model, "plain", self.members)

    @property
    def test(self) -> VoxelTest:
        """The one that the selection and the peaks go by."""
        if self.settings.rule == "tfce" and not self.model.is_earlier:
            return self.plain_test
        return voxel_test(self.model, "reported" if self.sampled or self.selects_locally else "adjusted", self.members)

    @cached_property
    def effect(self) -> np.ndarray:
        """The posterior mean of β·δ or, with no posterior, the voxel's own estimate. For a joint test, see `units`."""
        maps = self.model.adjusted.coefficients if self.posterior is None else self.posterior.effect
        if not self.joint:
            return maps[self.exposure]
        spread = between_subjects(self.model, self.members) @ maps[list(self.members)]
        return np.linalg.norm(spread, axis=0) / np.sqrt(len(self.model.subjects))

    @property
    def pip(self) -> np.ndarray | None:
        return None if self.posterior is None else self.posterior.pip[self.indicator]

    @property
    def described_by_posterior(self) -> bool:
        """Whether signs and peaks follow β·δ. Under a rule that needs no draws they follow t, and so never change."""
        by_draws = self.settings.rule not in ("calibrated", "tfce") or self.model.is_earlier
        return self.posterior is not None and not self.joint and by_draws

    @property
    def signed(self) -> np.ndarray:
        """The map whose sign a selected voxel is counted by. A joint test's is never negative."""
        return self.effect if self.described_by_posterior or self.joint else self.test.t[0]

    @cached_property
    def strength(self) -> np.ndarray:
        """The size of `signed` in standard errors, by which peaks are found."""
        if not self.described_by_posterior:
            return self.test.size
        return np.abs(self.effect) / self.model.reported.standard_error(self.exposure)

    @cached_property
    def selected(self) -> np.ndarray:
        chosen = self.passing
        if self.settings.min_cluster_size > 1:
            labels = label_clusters(self.model.space, self.signed, chosen)
            chosen = chosen & (np.bincount(labels)[labels] >= self.settings.min_cluster_size)
        return chosen

    @cached_property
    def passing(self) -> np.ndarray:
        """What the rule selects, before small clusters are removed."""
        if side := self.inference.side:
            return self._by_rule() & (side * self.model.fits.weighted.coefficients[self.exposure] > 0)
        return self._by_rule()

    def _by_rule(self) -> np.ndarray:
        model, settings, alpha, pip = self.model, self.settings, self.settings.alpha, self.pip
        if settings.rule == "calibrated":
            return rules.calibrated(self.inference, model.space, alpha)
        if settings.rule == "tfce":
            return model.permuted[self.exposure].p_tfce <= alpha / self.inference.family
        q = self.test.q
        if self.posterior is None or pip is None:
            return q <= alpha / self.inference.family
        if settings.rule == "pip":
            return pip > settings.pip_threshold
        if settings.rule == "morris":
            return rules.morris(pip, self.strength, alpha)
        if settings.rule == "match-mua":
            return rules.strongest(pip, self.strength, int((self.plain_test.q <= alpha).sum()))
        least = 0.5 if self.learnt_prior else np.maximum(self.inference.prior, 0.5)
        pooled = np.zeros(len(q)) if self.joint else self.posterior.pooled_z[self.exposure]
        return rules.spatial(pip > least, q, pooled, self.whole_brain_p, alpha)

    @property
    def doubtful(self) -> bool:
        """Whether voxels are selected although the whole-brain test finds no effect."""
        tested = self.settings.rule != "tfce" and self.model.tested
        return bool(tested and not self.finds_effect and self.selected.any())

    @property
    def voxelwise_count(self) -> int:
        """How many voxels plain least squares selects at α by Benjamini-Hochberg, to set beside this rule's count."""
        return int((self.plain_test.q <= self.settings.alpha / self.inference.family).sum())

    @cached_property
    def cluster_labels(self) -> np.ndarray:
        return label_clusters(self.model.space, self.signed, self.selected)

    @cached_property
    def strongest(self) -> int:
        """The position of the voxel with the largest |t|. Unlike a peak of the posterior, it never moves."""
        return int(np.argmax(self.test.size))

    @cached_property
    def evidence(self) -> np.ndarray:
        """Σ t², or Σ F, over each region's selected voxels. Unlike RLAR, it grows with extent and strength."""
        squares = self.test.size**2 / len(self.members)
        return np.add.reduceat(squares * self.selected, self.model.space.region_starts)

    @cached_property
    def mean_evidence(self) -> np.ndarray:
        """The same for each selected voxel, which favours no region for its size."""
        space, selected = self.model.space, self.selected
        # A speck counts as a part of typical size, so that a few strong voxels don't outrank a cluster's core.
        # A small region counts as it is, unless it is itself a speck.
        typical = np.sqrt(max(selected.sum(), 1))
        least = np.clip(space.region_sizes, max(typical / 4, 1), typical)
        return self.evidence / np.maximum(np.bincount(space.region[selected], minlength=len(least)), least)

    @cached_property
    def clearest_regions(self) -> np.ndarray:
        """The regions' numbers by falling `mean_evidence`: the order of the finding, and of every list beside it."""
        return np.lexsort((np.nan_to_num(self.inference.region_p), -self.mean_evidence))

    @cached_property
    def region_order(self) -> np.ndarray:
        """The regions' numbers from the most evidence to the least."""
        return np.lexsort((np.nan_to_num(self.inference.region_p), -self.evidence))
