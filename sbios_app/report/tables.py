"""DataFrames as rows of text, ready for the template to escape."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sbios_app.wording import BLANK, BOUNDED_P, number
from sbios_engine.infer.whole_brain import LEAST_P
from sbios_engine.inputs.atlases.tiles import OUTSIDE_AAL
from sbios_engine.posterior.types import Diagnostics, Mixing
from sbios_engine.result.maps import CORRECTED
from sbios_engine.result.result import Result
from sbios_engine.settings import Settings, methods_using
from sbios_engine.typed import flag

_MOST_PARTS = 3
_HEADINGS = {
    "name": "Region",
    "region": "Region",
    "peak_region": "At its peak",
    "size": "Voxels",
    "evidence": "Evidence",
    "mean_evidence": "Mean t²",
    "rlar": "RLAR",
    "rlar_interval": "95% interval",
    "n_positive": "Positive",
    "sum_positive": "Their sum",
    "n_negative": "Negative",
    "sum_negative": "Their sum",
    "percent_change": "Change (%)",
    "p_corrected": "Corrected p",
    "rhat": "R-hat",
    "ess": "ESS",
    "ess_bulk": "Bulk ESS",
    "ess_tail": "Tail ESS",
    "quantity": "Quantity",
    "cluster": "Cluster",
    "area_mm2": "mm²",
    "hemisphere": "Side",
    "vertex": "Vertex",
    "feature": "At peak",
    "volume_mm3": "mm³",
    "peak_effect": "Effect at peak",
    "mean_effect": "Mean effect",
    "mean_effect_se": "Standard error",
    "mean_effect_interval": "95% interval",
    "mean_effect_p": "Corrected p",
    "peak_z": "z at peak",
    "peak_pip": "PIP at peak",
    "peak_t": "t at peak",
    "mass": "Mass",
    "p_voxel": "Corrected p",
    "p_tfce": "By TFCE",
    "covers": "Largest parts",
    "strength": "Strength (in se)",
    "effect": "Effect",
    "pip": "PIP",
    "repeat": "Repeat",
    "whole_brain_p": "Whole-brain p",
    "n_selected": "Selected",
    "share_selected": "Share selected",
    "share_pip_95": "Share with PIP > 0.95",
    "verdict": "Verdict",
    "cause": "Cause",
    "kept": "Kept",
    "half_1": "Share in half 1",
    "half_2": "Share in half 2",
    "p_halves": "Corrected p",
    "rule": "Rule",
    "selected": "Selected",
    "tpr": "TPR",
    "fdr": "FDR",
    "tp": "True +",
    "fp": "False +",
    "fn": "False −",
    "tn": "True −",
}
_DECIMALS = {
    "evidence": 0,
    "mean_evidence": 1,
    "rlar": 2,
    "kept": 2,
    "half_1": 2,
    "half_2": 2,
    "rhat": 3,
    "ess": 0,
    "ess_bulk": 0,
    "ess_tail": 0,
    "peak_pip": 3,
    "pip": 3,
    "tpr": 3,
    "fdr": 3,
}


@dataclass(frozen=True)
class TextTable:
    headings: list[str]
    numeric: list[bool]
    rows: list[list[str]]

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "TextTable":
        """Columns that hold nothing, such as R-hat for least squares, are left out."""
        frame = frame.dropna(axis="columns", how="all")
        names = [str(name) for name in frame.columns]
        numeric = [pd.api.types.is_numeric_dtype(dtype) for dtype in frame.dtypes]
        rows = [list(map(_cell, names, row)) for row in frame.itertuples(index=False)]
        return cls([_HEADINGS.get(name, name) for name in names], numeric, rows)


def regions(result: Result) -> TextTable:
    """Regions with the clearest evidence come first."""
    frame = result.regions().drop(columns=["x", "y", "z", "hemisphere", "vertex", "feature", "rank"], errors="ignore")
    frame = frame.loc[:, ~frame.columns.str.startswith("mean_effect")]
    frame.insert(2, "mean_evidence", frame.pop("mean_evidence"))
    frame.insert(3, "evidence", frame.pop("evidence"))
    low, high = frame.pop("rlar_low"), frame.pop("rlar_high")
    if low.notna().any():
        intervals = [f"{a:.2f}\u00a0to\u00a0{b:.2f}" for a, b in zip(low, high, strict=True)]
        frame.insert(list(frame.columns).index("rlar") + 1, "rlar_interval", intervals)
    for sign in ("positive", "negative"):
        if f"n_{sign}" in frame and not frame[f"n_{sign}"].any():
            frame = frame.drop(columns=[f"n_{sign}", f"sum_{sign}"])
    if "peak_region" in frame:
        frame.insert(1, "peak_region", frame.pop("peak_region").str.removesuffix(f" {OUTSIDE_AAL}"))
    if result.joint:
        frame = frame.rename(columns={"mean_evidence": "Mean F"})
    return TextTable.of(frame.iloc[result.clearest_regions])


def regional_means(result: Result) -> TextTable | None:
    """Those most standard errors from 0 come first."""
    if result.sizes is None:
        return None
    frame = result.regions()
    ends = zip(frame["mean_effect_low"], frame["mean_effect_high"], strict=True)
    frame["mean_effect_interval"] = [f"{number(low)} to {number(high)}" for low, high in ends]
    order = np.argsort(-(frame["mean_effect"] / frame["mean_effect_se"]).abs().to_numpy(), kind="stable")
    columns = ["name", "size", "mean_effect", "mean_effect_se", "mean_effect_interval", "mean_effect_p"]
    table = TextTable.of(frame.iloc[order][columns])
    return replace(table, numeric=[name != "name" for name in columns])


def peaks(result: Result) -> pd.DataFrame:
    table = result.peaks()
    if not result.joint:
        return table
    return table.assign(strength=table["strength"] ** 2 / len(result.members)).rename(columns={"strength": "F"})


def clusters(result: Result) -> pd.DataFrame:
    """The cluster table, with the regions that hold most of each."""
    shares = result.cluster_regions().groupby("cluster").head(_MOST_PARTS)
    parts = [f"{name} {share:.0%}" for name, share in zip(shares["region"], shares["share_of_cluster"], strict=True)]
    covers = pd.Series(parts, shares["cluster"], dtype=object).groupby(level=0).agg(", ".join)
    table = result.clusters().assign(covers=covers.to_numpy()).drop(columns=list(CORRECTED), errors="ignore")
    # The table of peaks has their corrected p and their positions too, and a surface's leave no room.
    return table.drop(columns=["x", "y", "z", "hemisphere", "vertex"]) if "vertex" in table else table


def mixing(diagnostics: Diagnostics) -> TextTable:
    """Each traced scalar, then the worst of the regions."""
    frame = _frame(diagnostics.scalars)
    frame.insert(0, "quantity", diagnostics.scalar_names)
    by_region = _frame(diagnostics.regions)
    frame.loc[len(frame)] = ["RLAR, worst region", by_region["rhat"].max(), *by_region[["ess_bulk", "ess_tail"]].min()]
    return TextTable.of(frame)


def settings_table(settings: Settings) -> TextTable:
    """Every option that the method accepts, with those that were set first."""
    changed = settings.changed()
    rows = [
        [flag(name), _setting(value), "set" if name in changed else "default"]
        for name, value in sorted(settings, key=lambda option: option[0] not in changed)
        if settings.method in (methods_using(name) or (settings.method,)) and value not in (None, ())
    ]
    return TextTable(["Option", "Value", "Source"], [False] * 3, rows)


def _frame(statistics: Mixing) -> pd.DataFrame:
    return pd.DataFrame({name: np.ravel(values) for name, values in vars(statistics).items()})


def _setting(value: Any) -> str:
    return ", ".join(map(str, value)) if isinstance(value, tuple) else str(value)


def _cell(column: str, value: Any) -> str:
    if pd.isna(value):
        return BLANK
    if column == "rhat" and value > 100:  # chains that are each constant, at different values
        return "over 100"
    if column in BOUNDED_P and value == LEAST_P:
        return f"≤ {LEAST_P:g}"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if isinstance(value, float | np.floating):
        return f"{value:,.{_DECIMALS[column]}f}" if column in _DECIMALS else number(float(value))
    return str(value)
