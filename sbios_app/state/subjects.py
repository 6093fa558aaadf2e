"""A run's subjects, with the warnings that name them."""

import re
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from sbios_engine.folder.stored import read_subject_table
from sbios_engine.result.result import Result
from sbios_engine.scope import Scope


def subject_table(result: Result, folder: Path, scope: Scope) -> pd.DataFrame:
    """Indexed by ID. Those with a warning come first, and then the most influential."""
    table, said = read_subject_table(folder, result.model, scope), dict[str, list[str]]()
    said |= {str(subject): [remark] for subject, remark in table.pop("remarks").items() if remark}
    for warning in result.model.remarks.warnings:
        for subject in set(_named_in(warning)) & set(table.index):
            said.setdefault(subject, []).append(warning.partition(":")[0])
    table["warnings"] = ["; ".join(said.get(subject, ())) for subject in table.index]
    order = table.assign(warned=table["warnings"] != "").sort_values(["warned", "influence"], ascending=False).index
    return table.loc[order].assign(subject=order)


def _named_in(warning: str) -> Iterable[str]:
    """A warning opens with 'Subject ID drives', or is about a column and lists IDs after a colon."""
    if driver := re.match(r"Subject (.+) drives the result", warning):
        return [driver[1]]
    about, _, listed = warning.partition(": ")
    return (
        re.findall(r"(?:^|, )(.+?)(?= \(|, | and [\d,]+ more|\.(?: |$))", listed) if about.startswith("Column ") else []
    )
