"""Have the chains converged? Rank R-hat and ESS of the traces, and the chains' agreement at every voxel."""

from typing import Any

import numpy as np

from sbios_engine.posterior.types import Diagnostics, Mixing, Traces, Verdict
from sbios_engine.samplers.interface import P_BETA, P_BETA2, Sums
from sbios_engine.settings import Settings

LEAST_DRAWS = 50
MOST_RHAT, LEAST_ESS = 1.05, 100.0  # for a region's RLAR
MOST_MAP_RHAT, MOST_UNSTABLE_SHARE = 1.1, 0.01  # for the voxels and the whole-brain traces
# An RLAR whose draws all lie this close together is settled for any use, whatever their ranks do.
_SETTLED_RANGE = 0.01
_NOT_SAMPLED = ("Step size",)
_DRAW_MORE = "Draw more before reporting the maps."
_STUCK = "More draws usually won't help this sampler: for PIP and the effect at each voxel, use the default method."


def load_diagnostics() -> Any:
    """The library takes a second to import, which a spare thread can spend ahead of time."""
    from arviz_stats.base import array_stats

    return array_stats


def mixing(traces: np.ndarray) -> Mixing:
    """Of `traces` (T, C, ...). A constant trace gets NaN, where the library would report a full ESS."""
    array_stats = load_diagnostics()
    series = np.moveaxis(traces, (0, 1), (-1, -2)).astype(float)
    rhat, bulk, tail = np.full((3, *series.shape[:-2]), np.nan)
    moving = np.ptp(series, axis=(-1, -2)) > 0
    if moving.any():
        with np.errstate(all="ignore"):
            if series.shape[-2] > 1:
                rhat[moving] = array_stats.rhat(series[moving])
            bulk[moving] = array_stats.ess(series[moving])
            tail[moving] = array_stats.ess(series[moving], method="tail", prob=(0.05, 0.95))
    return Mixing(rhat, bulk, tail)


def unstable_share(sums: Sums, following: tuple[np.ndarray, np.ndarray] | None) -> float:
    """The share of voxels whose R-hat of β·δ, from each chain's mean and variance, is too high.

    `following` has, as (E, p) each, the share of the draws that is kept, and the variance that the others add.
    """
    if sums.effect.shape[2] < 2:
        return float("nan")
    means, (kept, added) = sums.effect[:, P_BETA] / sums.weight, following or (1.0, 0.0)
    within = kept * np.maximum(sums.effect[:, P_BETA2] / sums.weight - means**2, 0).mean(axis=1) + added
    return float((kept**2 * means.var(axis=1, ddof=1) > (MOST_MAP_RHAT**2 - 1) * within).mean(axis=1).max())


def diagnose(
    traces: Traces,
    sums: Sums,
    n_draws: int,
    region_names: tuple[str, ...],
    settings: Settings,
    following: tuple[np.ndarray, np.ndarray] | None = None,
) -> Diagnostics:
    fixed = ("σ_β",) if settings.beta_variance else ()
    names = tuple(name for name in traces.scalars if name not in (*_NOT_SAMPLED, *fixed))
    values = np.stack([traces.scalars[name][traces.kept] for name in names], axis=-1)
    rlar = traces.rlar[traces.kept]
    scalars, regions = mixing(values), mixing(rlar)
    sound = (regions.rhat <= MOST_RHAT) & (regions.ess_bulk >= LEAST_ESS)
    slow = ~sound & (np.ptp(rlar, axis=(0, 1)) > _SETTLED_RANGE)
    badness = np.where(slow, np.nan_to_num(regions.rhat, nan=np.inf, posinf=np.inf), 0).max(axis=0)
    worst = tuple(region_names[r] for r in np.argsort(-badness, kind="stable") if badness[r] > 0)
    # The active share is 1 throughout where every voxel has an effect; any other flat trace is a stuck chain.
    drifting = [
        name
        for name, rhat, series in zip(names, scalars.rhat, np.moveaxis(values, -1, 0), strict=True)
        if not rhat <= MOST_MAP_RHAT and not (name == "Active share" and np.ptp(series) <= _SETTLED_RANGE)
    ]
    unstable = unstable_share(sums, following)
    if rlar.shape[1] < 2:
        worst = ()
    verdict = _verdict(unstable, drifting, worst, _STUCK if settings.offers.published else _DRAW_MORE)
    return Diagnostics(n_draws, names, scalars, regions, worst, unstable, verdict)


def _verdict(unstable: float, drifting: list[str], slow: tuple[str, ...], remedy: str) -> Verdict:
    if np.isnan(unstable):
        return Verdict("unknown", "One chain can't be checked", "Run two or more chains to see whether they agree.")
    if unstable > MOST_UNSTABLE_SHARE or drifting:
        causes = [f"The chains disagree at {unstable:.1%} of voxels."] * (unstable > MOST_UNSTABLE_SHARE)
        causes += [f"Still drifting, or apart between chains: {', '.join(drifting)}."] * bool(drifting)
        return Verdict("not-converged", "Not converged", " ".join([*causes, remedy]))
    if slow:
        count = "1 region still mixes" if len(slow) == 1 else f"{len(slow)} regions still mix"
        named = ", ".join(slow[:3]) + (" and others" if len(slow) > 3 else "")
        advice = f"The maps can be used. Draw more before quoting the RLAR of {named}."
        return Verdict("maps-stable", f"Maps are stable; {count} slowly", advice)
    return Verdict("converged", "Converged", "The chains agree on the maps and on every region.")
