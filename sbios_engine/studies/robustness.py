"""Whether each region's finding holds under other settings, and in each half of the subjects.

A half has less power, so it is not asked to select the region again. It is asked whether its effect at the run's
selected voxels is smaller than the whole cohort's by more than chance. That difference is independent of the whole
cohort's estimate, so the choice of voxels does not bias it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from sbios_engine.estimate.estimates import Estimates
from sbios_engine.estimate.joint import Whitened
from sbios_engine.estimate.voxelwise import Contrast, Voxelwise
from sbios_engine.infer.shared_noise import remove_shared_noise
from sbios_engine.inputs.tables.cells import some
from sbios_engine.result.result import Result
from sbios_engine.result.voxel_tests import between_subjects

HOLDS, UNCLEAR, ON_A_HALF, ON_A_SETTING = "holds", "unclear", "depends on a half", "depends on a setting"
COLUMNS = ("region", "verdict", "cause", "selected", "kept", "half_1", "half_2", "p_halves")
_ENOUGH = 0.5  # of the finding
_LEVEL = 0.05  # the chance that any region of an even effect is said to depend on a half
_MOST_NAMED = 3
_FRINGE = 0.25  # of the selected voxels


@dataclass(frozen=True, eq=False)
class InHalf:
    """(regions,) each; NaN where nothing is selected."""

    share: np.ndarray  # of the run's effect
    p: np.ndarray  # of so small a share, were the effect the same in all subjects


def kept_under(run: Result, refit: Result) -> np.ndarray:
    """(regions,) the share of the selected voxels that another setting keeps or, if less, of the effect there.

    The default rule does not use the posterior, so the voxels alone would never change.
    """
    voxels = _region_means(run, refit.selected)
    sizes = _region_means(run, refit.effect * np.sign(run.effect)), _region_means(run, np.abs(run.effect))
    return np.minimum(voxels, np.divide(*sizes, out=np.ones(len(voxels)), where=sizes[1] > 0))


def in_half(run: Result, half: Result, estimates: Estimates) -> InHalf:
    members = run.inference.exposures
    contrast = Contrast(members, between_subjects(run.model, members))
    whole = run.model.reported if run.sampled or run.selects_locally else run.model.adjusted
    fit, nulls = _analysed_alike(run, half, estimates)
    run_t, half_t = (Whitened.of(one, contrast).t for one in (whole, fit))
    size = np.linalg.norm(run_t, axis=0)
    direction = run_t / np.maximum(size, 1e-12)
    precision = np.mean([whole.standard_error(e) / fit.standard_error(e) for e in members], axis=0)
    found, expected = _region_means(run, (half_t * direction).sum(axis=0)), _region_means(run, size * precision)
    if estimates.noise.residuals.is_lopsided:  # a half with few lesions in a place is quiet there by chance
        nulls = nulls * np.maximum(np.sqrt(2) * precision, 1)
    # The null maps know how far neighbours' noise averages out. The run's estimate holds part of the half's noise.
    variance = sum((_region_means(run, nulls * along) ** 2).mean(axis=0) for along in direction)
    variance *= np.maximum(1 - _region_means(run, precision) ** 2, 0.5)
    df = min(estimates.df(members), len(nulls))
    with np.errstate(divide="ignore", invalid="ignore"):
        return InHalf(found / expected, special.stdtr(df, (found - expected) / np.sqrt(variance)))


def _analysed_alike(run: Result, half: Result, estimates: Estimates) -> tuple[Voxelwise, np.ndarray]:
    """The half's estimate and null maps, in the analysis that the run reports, whichever the half would choose."""
    members, fit, local = run.inference.exposures, estimates.fits.weighted, half.inference.local
    nulls = estimates.null_maps(members)
    if not (run.selects_locally or run.shows_local_effect):
        return half.model.adjusted, nulls
    if local is None:
        weighted = replace(fit, df=estimates.fits.df_of(members, weighted=True))
        inputs = estimates.contrast(members), estimates.df(members), bool(run.model.fits.groups), run.model.space
        local = remove_shared_noise(weighted, nulls, *inputs)[1]
    return local.applied_to(fit, members), local.null_maps(nulls)


def _region_means(run: Result, values: np.ndarray) -> np.ndarray:
    """Of maps (..., p), over each region's selected voxels."""
    starts = run.model.space.region_starts
    counts = np.add.reduceat(run.selected, starts, dtype=float)
    return np.add.reduceat(values * run.selected, starts, axis=-1, dtype=float) / np.where(counts > 0, counts, np.nan)


def findings_table(run: Result, kept: Mapping[str, np.ndarray], halves: Sequence[InHalf]) -> pd.DataFrame:
    """A row for each region that has selected voxels, in the finding's order."""
    space, rows = run.model.space, []
    counts = np.bincount(space.region[run.selected], minlength=len(space.region_names))
    regions = [region for region in run.clearest_regions if counts[region]]
    for region in regions:
        shares = [float(half.share[region]) for half in halves]
        weaker = int(np.argmin(shares))
        p = min(float(halves[weaker].p[region]) * len(halves) * len(regions), 1)
        failing = [name for name, each in kept.items() if each[region] < _ENOUGH]
        if shares[weaker] < _ENOUGH and p <= _LEVEL:
            verdict, cause = ON_A_HALF, f"weak in half {weaker + 1}"
        elif failing:
            verdict, cause = ON_A_SETTING, "; ".join(failing)
        elif shares[weaker] >= _ENOUGH:
            verdict, cause = HOLDS, ""
        else:
            verdict, cause = UNCLEAR, f"weak in half {weaker + 1}, within chance"
        least = min((each[region] for each in kept.values()), default=np.nan)
        rows.append((space.region_names[region], verdict, cause, counts[region], least, *shares, p))
    return pd.DataFrame(rows, columns=COLUMNS)


def sensitivity_verdict(findings: pd.DataFrame) -> tuple[bool, str]:
    """Whether no more than the finding's fringe depends on a setting or a half, and the same in words."""
    if findings.empty:
        return True, "Nothing is selected, so there is no finding to test."
    frail = findings["verdict"].isin([ON_A_HALF, ON_A_SETTING])
    counts = findings["selected"]
    stray = counts < min(np.sqrt(counts.sum()) / 4, counts.max())  # the finding does not name these either
    passed = not frail[~stray].head(_MOST_NAMED).any() and _share(findings[frail], findings) <= _FRINGE
    where = "under every other setting and in both halves"
    if findings["kept"].isna().all():
        where = "in both halves (least squares has no setting to vary)"
    says = {
        HOLDS: f"holds {where}",
        ON_A_HALF: "depends on one half of the subjects ({causes})",
        ON_A_SETTING: "loses over half of its voxels or its size under another setting ({causes})",
        UNCLEAR: "is weak in one half, though within what a half's lower power allows,",
    }
    sentences: list[str] = []
    if not passed:  # the cause leads
        says[HOLDS] = says.pop(HOLDS)
    for verdict, words in says.items():
        if len(rows := findings[findings["verdict"] == verdict]):
            said = words.format(causes="; ".join(dict.fromkeys("; ".join(rows["cause"]).split("; "))))
            sentences.append(f"{'It' if sentences else 'The finding'} {said} in {_regions(rows, findings)}.")
    if (findings["verdict"] == HOLDS).any():
        sentences.append("The halves also chose these voxels, so their agreement is no replication.")
    return passed, "\n".join(sentences)


def _share(rows: pd.DataFrame, findings: pd.DataFrame) -> float:
    return float(rows["selected"].sum() / findings["selected"].sum())


def _regions(rows: pd.DataFrame, findings: pd.DataFrame) -> str:
    names = list(rows["region"])
    if len(findings) == 1:
        return str(names[0])
    if len(rows) == len(findings):
        every = "both" if len(rows) == 2 else f"all {len(rows):,}"
        return f"{every} of its regions: {some(names, _MOST_NAMED)}"
    share = f"{_share(rows, findings):.0%}"
    share = {"0%": "under 1%", "100%": "over 99%"}.get(share, share)
    extent = f"{len(rows):,} of {len(findings):,} regions, with {share} of the selected voxels"
    return f"{extent}: {some(names, _MOST_NAMED)}"
