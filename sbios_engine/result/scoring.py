"""How well a fit recovered a simulation's truth. Only voxels in the analysis mask count."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from sbios_engine.errors import InputError
from sbios_engine.result import maps
from sbios_engine.result.view import FitView

_CUTS = np.linspace(0, 1, 20)


@dataclass(frozen=True, eq=False)
class Scores:
    """A rate is NaN where it has no meaning, such as the TPR when no voxel has an effect."""

    roc: pd.DataFrame  # fpr, tpr: the paper's 20 cut-offs, from (0, 0) to (1, 1)
    tpr_at_fpr_10: float
    auc: float  # under that curve
    by_rule: pd.DataFrame  # rule, selected, tpr, fdr, tp, fp, fn, tn
    rmse: float  # of the effect, over the mask, in its own units
    interval_coverage: float  # the share of voxels with an effect whose 95% interval holds it

    def to_json(self) -> dict[str, Any]:
        """Plain data, with None for NaN."""
        numbers = {name: getattr(self, name) for name in ("tpr_at_fpr_10", "auc", "rmse", "interval_coverage")}
        return _plain(numbers) | {
            "by_rule": [_plain(row) for row in self.by_rule.to_dict("records")],
            "roc": [_plain(row) for row in self.roc.to_dict("records")],
        }


def score(result: FitView) -> Scores:
    """Score the first exposure, which is the one that a truth map describes."""
    truth = result.model.truth
    if truth is None:
        raise InputError("This run has no truth to be scored against. Give one with --truth.", "truth")
    result = result.using(exposure=0)
    active = truth != 0
    if result.pip is None:
        q = result.test.q
        curve = roc(active, -q, -np.quantile(q, _CUTS))
        width = stdtrit(result.model.adjusted.df_of(0), 0.975)
    else:
        curve = roc(active, result.pip, _CUTS)
        width = ndtri(0.975)
    rules = [{"rule": rule} | confusion(active, result.using(select=rule).selected) for rule in result.rules]
    error = result.effect.astype(float) - truth
    covered = np.abs(error) <= width * maps.compute(result, "effect_sd")
    return Scores(
        roc=curve,
        tpr_at_fpr_10=tpr_at(curve, 0.1),
        auc=float(np.trapezoid(curve["tpr"], curve["fpr"])),
        by_rule=pd.DataFrame(rules),
        rmse=float(np.sqrt(np.mean(error**2))),
        interval_coverage=_share(covered[active].sum(), active.sum()),
    )


def confusion(active: np.ndarray, selected: np.ndarray) -> dict[str, Any]:
    """Counts and rates of a selection. Selecting nothing has an FDR of 0."""
    chosen = selected != 0
    tp, fp, fn, tn = (int(np.sum(a & b)) for a in (chosen, ~chosen) for b in (active, ~active))
    rates = {"selected": tp + fp, "tpr": _share(tp, tp + fn), "fdr": fp / max(tp + fp, 1)}
    return rates | {"tp": tp, "fp": fp, "fn": fn, "tn": tn}


def roc(active: np.ndarray, evidence: np.ndarray, cuts: np.ndarray) -> pd.DataFrame:
    """False and true positive rates, both ascending, on selecting `evidence` above each cut, nothing, and all."""
    selections = [np.zeros_like(active), *(evidence > cut for cut in np.sort(cuts)[::-1]), np.ones_like(active)]
    rates = [(_share(s[~active].sum(), (~active).sum()), _share(s[active].sum(), active.sum())) for s in selections]
    return pd.DataFrame(rates, columns=["fpr", "tpr"])


def tpr_at(curve: pd.DataFrame, fpr: float) -> float:
    """Linear interpolation along an ROC curve."""
    if curve.isna().to_numpy().any():
        return float("nan")
    # Where several points share an FPR, np.interp leaves from the last and arrives at the first, as the curve does.
    return float(np.interp(fpr, curve["fpr"], curve["tpr"]))


def _share(part: int, whole: int) -> float:
    return float(part / whole) if whole else float("nan")


def _plain(row: dict[Any, Any]) -> dict[str, Any]:
    return {name: None if pd.isna(value) else value for name, value in row.items()}
