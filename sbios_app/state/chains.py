"""The quantities whose chains are traced, and what the Convergence view works out from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import fft

from sbios_engine.posterior.types import Diagnostics, Posterior
from sbios_engine.result.result import Result
from sbios_engine.result.tables import region_labels

# A traced scalar by its name, or a region's RLAR by the region's index.
Quantity = str | int

MEASURES = ("rhat", "ess_bulk", "ess_tail")
_LAGS, _RANK_BINS, _RLAR_BINS = 30, 20, 100


@dataclass(frozen=True, eq=False)
class Traced:
    """A sampled result's traces and diagnostics, for the indicator of its exposure."""

    posterior: Posterior
    indicator: int
    region_names: tuple[str, ...]

    @classmethod
    def of(cls, result: Result) -> "Traced":
        assert result.posterior is not None
        return cls(result.posterior, result.model.indicator_of(result.exposure), result.model.space.region_names)

    def has(self, quantity: Quantity | None) -> bool:
        if isinstance(quantity, int):
            return 0 <= quantity < len(self.region_names)
        return quantity in self.posterior.traces.scalars

    def title(self, quantity: Quantity) -> str:
        return quantity if isinstance(quantity, str) else f"RLAR of {self.region_names[quantity]}"

    def trace(self, quantity: Quantity) -> np.ndarray:
        """(T, C), warm-up included."""
        traces = self.posterior.traces
        return traces.scalars[quantity] if isinstance(quantity, str) else traces.rlar[:, :, self.indicator, quantity]

    def growth(self, quantity: Quantity) -> tuple[np.ndarray, np.ndarray]:
        """Draws a chain (m,), and the MEASURES (m, 3) after that many."""
        history = self.posterior.diagnostics
        values = [self._measures(diagnostics, quantity) for diagnostics in history]
        return np.array([diagnostics.draws for diagnostics in history]), np.reshape(values, (-1, len(MEASURES)))

    def table(self) -> pd.DataFrame:
        """Every quantity's latest MEASURES: the scalars, then the regions from the one that mixes worst."""
        history = self.posterior.diagnostics
        quantities = [*self.posterior.traces.scalars, *range(len(self.region_names))]
        rows = [self._measures(history[-1], one) if history else [np.nan] * 3 for one in quantities]
        table = pd.DataFrame(rows, columns=MEASURES, index=pd.Index(quantities, dtype=object))
        table["name"] = [one if isinstance(one, str) else self.region_names[one] for one in quantities]
        n_scalars = len(self.posterior.traces.scalars)
        regions = table.iloc[n_scalars:].sort_values(["rhat", "ess_bulk"], ascending=[False, True], kind="stable")
        return pd.concat([table.iloc[:n_scalars], regions])

    def _measures(self, diagnostics: Diagnostics, quantity: Quantity) -> list[float]:
        if isinstance(quantity, int):
            return [float(getattr(diagnostics.regions, name)[self.indicator, quantity]) for name in MEASURES]
        if quantity not in diagnostics.scalar_names:
            return [np.nan] * len(MEASURES)
        return [
            float(getattr(diagnostics.scalars, name)[diagnostics.scalar_names.index(quantity)]) for name in MEASURES
        ]


class Histograms(NamedTuple):
    edges: np.ndarray  # (bins + 1,)
    heights: np.ndarray  # (regions, bins), each scaled to its own peak
    names: list[str]
    no_evidence: float


def rlar_histograms(result: Result, chosen: Sequence[int] = (), n_top: int = 10) -> Histograms:
    """Of the chosen regions, or else of the clearest. The bins always take in the no-evidence value."""
    draws = result.rlar_draws()
    draws = draws.reshape(-1, draws.shape[-1])
    shown = list(chosen) or result.clearest_regions[:n_top].tolist()
    low = max(np.floor(10 * min(result.no_evidence - 0.1, float(draws[:, shown].min()))) / 10, 0)
    edges = np.linspace(low, 1, _RLAR_BINS + 1)
    counts = np.stack([np.histogram(np.clip(draws[:, index].astype(float), low, 1), edges)[0] for index in shown])
    names = region_labels(result, shown)
    return Histograms(edges, counts / counts.max(axis=1, keepdims=True), names, result.no_evidence)


def autocorrelation(draws: np.ndarray) -> np.ndarray:
    """(lags, C) from lag 0, for draws (T, C). NaN for a chain that never moves."""
    centred = draws - draws.mean(axis=0, dtype=float)
    power = np.abs(fft.rfft(centred, 2 * len(draws), axis=0)) ** 2
    covariance = fft.irfft(power, axis=0)[: min(len(draws), _LAGS + 1)]
    return covariance / np.where(np.ptp(draws, axis=0) > 0, covariance[0], np.nan)


def rank_shares(draws: np.ndarray) -> np.ndarray:
    """(C, bins): each chain's share of the ranks among all draws, 1 where it has its fair share.

    Ties, which are common in a small region's RLAR, are broken at random so that they favour no chain.
    """
    order = np.lexsort((np.random.default_rng(0).random(draws.size), draws.ravel()))
    bins = (np.argsort(order) * _RANK_BINS // draws.size).reshape(draws.shape)
    return np.stack([np.bincount(chain, minlength=_RANK_BINS) for chain in bins.T]) * _RANK_BINS / len(draws)
