"""Print the tables of docs/paper.md from the folder that benchmarks/paper.py filled."""

import argparse
import json
from pathlib import Path

import pandas as pd
from paper import METHODS

SCENARIO = ["design", "noise", "observed"]
HEADINGS = {
    "method": "Method",
    "rule": "Rule",
    "design": "Design",
    "noise": "σ_Y",
    "observed": "Observed",
    "subjects": "Subjects",
    "alpha": "α",
}


def markdown(title: str, table: pd.DataFrame) -> str:
    table = table.reset_index().rename(columns=HEADINGS)
    rows = [list(table.columns), ["---"] * table.shape[1], *table.astype(str).fillna("").to_numpy()]
    return f"{title}\n\n" + "".join(f"| {' | '.join(row)} |\n" for row in rows)


def by_method(cells: pd.Series) -> pd.DataFrame:
    return cells.unstack("method").reindex(columns=list(METHODS)).dropna(axis="columns", how="all")


def unpacked(records: pd.DataFrame, column: str) -> pd.DataFrame:
    """A row for each entry of a column of lists of dicts."""
    rows = records.explode(column, ignore_index=True)
    return rows.join(pd.DataFrame(rows[column].tolist()))


def selection_tables(records: pd.DataFrame) -> list[str]:
    groups = records.groupby([*SCENARIO, "method"])
    tpr = groups["tpr_at_fpr_10"].apply(
        lambda values: f"{values.mean():.2f} ({values.std():.2f})".removesuffix(" (nan)")
    )
    rules = unpacked(records, "by_rule")
    rates = rules.groupby(["rule", *SCENARIO, "method"])[["tpr", "fdr"]].mean()
    spans = rates.groupby(["method", "rule", "design"]).agg(lambda means: f"{means.min():.2f}–{means.max():.2f}")
    spans = spans.unstack("design").swaplevel(axis=1).sort_index(axis=1, ascending=[True, False])
    spans.columns = [f"{design} {rate.upper()}" for design, rate in spans.columns]
    at_five = unpacked(records, "confusion").query("alpha == 0.05").groupby([*SCENARIO, "method"])
    default = at_five[["tpr", "fdr"]].mean().apply(lambda row: f"{row.tpr:.2f} / {row.fdr:.3f}", axis=1)
    overall = records.groupby("method")[["cpu_seconds", "rmse", "interval_coverage"]].mean().round(3)
    return [
        markdown(f"TPR at FPR 0.1: mean (sd) of at least {groups.size().min()} replicates", by_method(tpr)),
        markdown("TPR / FDR at PIP > 0.95 for the paper's samplers, and at α = 0.05 for the rest", by_method(default)),
        markdown("Every rule: the range of the scenarios' means", spans),
        markdown("Means over all fits", overall),
    ]


def cost_tables(records: pd.DataFrame) -> list[str]:
    fits = records.astype({"subjects": int}).set_index(["subjects", "method"])
    seconds = by_method(fits["cpu_seconds"].round(1))
    memory = by_method(fits["peak_mib"].round().astype(int))
    return [markdown("Peak resident memory, MiB", memory), markdown("CPU seconds", seconds)]


def brain_tables(records: pd.DataFrame) -> list[str]:
    records = records.astype({"subjects": int})
    counts = unpacked(records, "confusion").set_index(["design", "subjects", "method", "alpha"])
    fits = records.set_index(["design", "subjects", "method"])
    return [
        markdown("Confusion tables", counts[["tn", "fp", "fn", "tp"]]),
        markdown("Their fits", fits[["cpu_seconds", "rmse", "interval_coverage", "verdict"]].round(3)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    records = pd.DataFrame(json.loads(path.read_text()) for path in sorted(parser.parse_args().folder.glob("*.json")))
    if records.empty:
        parser.error("the folder holds no results")
    tables = {
        "selection": selection_tables,
        "authors-data": selection_tables,
        "cost": cost_tables,
        "brain": brain_tables,
        "centred": brain_tables,
    }
    for study, rows in records.groupby("study"):
        print(f"## {study}\n", *tables[str(study)](rows), sep="\n")


if __name__ == "__main__":
    main()
