"""A run's subjects, with the warnings that name them."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import pandas as pd

from sbios_engine.errors import InputError
from sbios_engine.folder.names import SUBJECT_TABLES
from sbios_engine.folder.stored import SUBJECT_HEADER, find_table, read_subject_table
from sbios_engine.result.result import Result
from sbios_engine.run.asking import asked_run
from sbios_engine.scope import Scope

DAMAGED = "may have local damage"


def subject_table(result: Result, folder: Path, scope: Scope) -> pd.DataFrame:
    """Indexed by ID. Those with a warning come first, and then the most influential."""
    table, said = read_subject_table(folder, result.model, scope), dict[str, list[str]]()
    said |= {str(subject): [remark] for subject, remark in table.pop("remarks").items() if remark}
    for warning in result.model.remarks.warnings:
        for subject, about in dict(_named_in(warning)).items():
            said.setdefault(subject, []).append(about)
    table = table.join(_damage(result, folder, scope))
    table["warnings"] = ["; ".join(said.get(subject, ())) for subject in table.index]
    order = table.assign(warned=table["warnings"] != "").sort_values(["warned", "influence"], ascending=False).index
    return table.loc[order].assign(subject=order)


def worst_patches(table: pd.DataFrame) -> pd.DataFrame:
    """Where each image's lies, in the columns that a table of peaks has; empty if none was looked for."""
    return table.filter(like="damage_").rename(columns=lambda name: name.removeprefix("damage_")).dropna(how="all")


def _damage(result: Result, folder: Path, scope: Scope) -> pd.DataFrame:
    """An answer makes no pass over the images, so it has its run's."""
    subjects = pd.Index(result.model.subjects)
    with suppress(InputError, ValueError):  # an answer may have been copied away from its run
        if path := find_table(asked_run(folder, scope), SUBJECT_TABLES[0], SUBJECT_HEADER, scope):
            return pd.read_csv(path, sep="\t").filter(regex="^damage").set_axis(subjects)
    return pd.DataFrame(index=subjects)


def _named_in(warning: str) -> Iterator[tuple[str, str]]:
    """Each ID, and what is said of it. A warning opens with one, or is about a column and lists them after a colon."""
    if own := re.match(rf"(?:Subject|Image) (.+?) (drives the result for .+?|{DAMAGED}): ", warning):
        yield own[1], own[2]
    about, _, listed = warning.partition(": ")
    if about.startswith("Column "):
        for subject in re.findall(r"(?:^|, )(.+?)(?= \(|, | and [\d,]+ more|\.(?: |$))", listed):
            yield subject, about
