"""What can be relied on in a run of the paper's samplers, whose chains seldom agree at every voxel."""

import itertools

import numpy as np

from sbios_engine.posterior.diagnostics import LEAST_DRAWS, load_diagnostics
from sbios_engine.posterior.types import Draws
from sbios_engine.result.view import FitView

_MOST_GELMAN_RUBIN = 1.1
_REPEATABLE_DICE = 0.9


def gelman_rubin(draws: np.ndarray) -> float:
    """Return the original statistic for `draws` (T, C). It does not split the chains, so it misses a shared drift."""
    return float(load_diagnostics().rhat(draws.T.astype(float), method="identity"))


def chain_selections(draws: Draws, indicator: int, threshold: float) -> np.ndarray:
    """Return the voxels (C, p) at which each chain's own mean of δ exceeds `threshold`."""
    counts = np.zeros((len(draws.delta[0]), len(draws.scale)), np.uint16)
    for packed in draws.delta:
        counts += np.unpackbits(packed[:, indicator], axis=-1, count=len(draws.scale))
    return counts / len(draws.delta) > threshold


def least_dice(selections: np.ndarray) -> float:
    """Return the lowest Dice overlap between any two of `selections` (C, p). Two empty ones agree."""
    pairs = itertools.combinations(selections, 2)
    return min((2 * float((a & b).sum() / (a.sum() + b.sum())) for a, b in pairs if a.any() or b.any()), default=1.0)


def describe_agreement(result: FitView) -> str:
    """Give the paper's test of convergence and the overlap of the chains' selections. Other methods get no text."""
    posterior, settings = result.posterior, result.settings
    if not settings.offers.published or posterior is None or posterior.provisional:
        return ""
    without_chains = settings.rule in ("calibrated", "tfce")
    finding = " The finding does not use the chains." * without_chains
    if settings.n_chains < 2 or posterior.n_draws < LEAST_DRAWS:
        return f"The paper's own test of convergence needs two chains of {LEAST_DRAWS} draws or more.{finding}"
    statistic = gelman_rubin(posterior.traces.scalars["Residual norm"][posterior.traces.kept])
    outcome = "passes" if statistic <= _MOST_GELMAN_RUBIN else "fails"
    test = f"The paper's own test {outcome} (Gelman–Rubin {statistic:.2f} on the residual norm)"
    # Another process that follows a run is sent too few of its draws to give each chain a PIP.
    if posterior.draws is None or (result.partial and len(posterior.draws.delta) < LEAST_DRAWS):
        return f"{test}.{finding}"
    selections = chain_selections(posterior.draws, result.indicator, settings.pip_threshold)
    rule = f"PIP > {settings.pip_threshold:g}"
    if not selections.any():
        return f"{test}, and no chain selects anything at {rule}.{finding}"
    dice = least_dice(selections)
    if dice >= _REPEATABLE_DICE:
        conclusion = "is repeatable"
    else:
        conclusion = "depends on the seed" + ("" if without_chains else ": select by the calibrated rule")
    overlap = f"the chains' selections at {rule} overlap by {dice:.0%} (Dice)"
    return f"{test}, and {overlap}, so that selection {conclusion}.{finding}"
