"""A table with several rows for a subject: which column tells them apart, and what each row is called."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

from sbios_engine.inputs.tables.cells import fold
from sbios_engine.inputs.tables.header import role_key

SESSION_NAMES = (
    *("session", "sessionid", "ses", "visit", "visitid", "viscode", "eventname", "redcapeventname"),
    *("timepoint", "wave", "instance"),
)
RUN_NAMES = ("run", "runid", "runnumber", "runnum", "runno", "runindex")
VISIT_WORD = re.compile(r"^(?:ses(?:sion)?|run)(?:-|[_ ]?(?=\d|$))", re.I)  # as in ses-01, ses01 and Run 1


def person_key(subject: str) -> str:
    return fold(subject).removeprefix("sub-")


def session_column(subjects: Sequence[str], columns: Mapping[str, Sequence[str]]) -> str | None:
    """One with a usual name, or else the column of fewest values that tells every subject's rows apart."""
    if known := [name for key in SESSION_NAMES for name in columns if role_key(name) == key]:
        return known[0]
    people = list(map(person_key, subjects))
    if (most := max(Counter(people).values())) == 1:
        return None
    sizes = {name: len(set(cells)) for name, cells in columns.items()}
    few = sorted((name for name in sizes if sizes[name] <= 2 * most), key=sizes.__getitem__)
    return next((name for name in few if len(set(zip(people, columns[name], strict=True))) == len(people)), None)


def row_names(subjects: Sequence[str], sessions: Sequence[str] | None) -> list[str]:
    """sub-01_heat, or sub-01#2 where the sessions don't tell rows apart."""
    if sessions is not None:
        names = [f"{subject}_{session}" for subject, session in zip(subjects, sessions, strict=True)]
        if len(set(names)) == len(names):
            return names
    seen: Counter[str] = Counter()
    names = []
    for subject in subjects:
        seen[subject] += 1
        names.append(f"{subject}#{seen[subject]}")
    return names
