"""Rows that are not independent: repeat visits, or members of one family. Their groups, and the signs of them."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from sbios_engine.errors import InputError, listing
from sbios_engine.inputs.tables.cells import some
from sbios_engine.inputs.tables.columns import unquote
from sbios_engine.inputs.tables.header import match_column, no_such_column, role_key
from sbios_engine.inputs.tables.table import Table
from sbios_engine.inputs.tables.visits import person_key
from sbios_engine.settings import Settings

_PEOPLE = re.compile(
    "family|famid|^fid$|^rid$|twin|pair|sibling|household|mother|father|pedigree|kinship|litter|animal|record|"
    "subj|participant|patient|person|mrn|guid"
)
_AN_ID = re.compile(r"(?i:(?:^|[\W_])id$|^id[\W_])|[a-z]I[Dd]$")
_BIDS_SUBJECT = re.compile(r"(?:^|[/\\_])sub-([^\W_]+)")
_FEWEST_SETS, _LARGEST_MEAN = 5, 8


def group_column(table: Table, settings: Settings) -> str | None:
    """The covariate that --groups names; None without it, or if it names IDs that don't repeat."""
    if settings.groups is None:
        return None
    ids = [str(table.cells.index.name)] if table.cells.index.name else []
    if (found := match_column(unquote(settings.groups), [*table.covariates, *ids])) is None:
        raise InputError(f"--groups: {no_such_column(settings.groups, [*ids, *table.covariates])}", "groups")
    return found if found in table.covariates else None


def group_codes(table: Table, settings: Settings, subjects: Sequence[str]) -> np.ndarray | None:
    """(n,) each row's group, numbered in the order of their names; None without --groups."""
    column, people, rows = group_column(table, settings), table.people, defaultdict(list)
    for subject in subjects:
        rows[person_key(people[subject])].append(subject)
    if settings.groups is None:
        if repeats := [f"{people[same[0]]}: {some(same)}" for same in rows.values() if same[1:]]:
            raise InputError(
                "The table has the same subject more than once, and such rows are not independent. For repeated "
                f"measures, give --groups '{table.person_column}'; otherwise keep one row each:{listing(repeats, 8)}",
                "groups",
            )
        return None
    labels = table.cells[column].to_dict() if column else people
    keys = {subject: person_key(labels[subject]) for subject in subjects}
    if split := [people[same[0]] for same in rows.values() if len({keys[subject] for subject in same}) > 1]:
        raise InputError(
            f"--groups must keep a subject's rows together, and '{column}' parts those of {some(split)}. "
            f"It names the independent unit, such as '{table.person_column}', and not the groups to compare.",
            "groups",
        )
    return np.unique(list(keys.values()), return_inverse=True)[1]


def likely_groups(table: Table, subjects: Sequence[str], used: Collection[str] = ()) -> list[str]:
    """The columns that look like the ID of a person or a family, and repeat among `subjects`. Largest sets first."""
    cells, found = table.cells.loc[list(subjects)], {}
    for name in table.covariates:
        if name not in used and _is_a_repeated_id(name, counts := Counter(filter(None, cells[name]))):
            found[name] = len(counts)
    return sorted(found, key=found.__getitem__)


def dependence(table: Table, subjects: Sequence[str], used: Collection[str]) -> Iterator[str]:
    """A warning, if rows that are fitted as independent look otherwise."""
    harm = "If they are visits or relatives, they are not independent, and findings may be false"
    if columns := likely_groups(table, subjects, used):
        counts = Counter(filter(None, table.cells.loc[list(subjects), columns[0]]))
        shared = sum(count for count in counts.values() if count > 1)
        yield f"{shared:,} rows share their '{columns[0]}' with another. {harm}: give --groups '{columns[0]}'."
    elif table.image_column:
        labels = (_BIDS_SUBJECT.findall(path) for path in table.cells.loc[list(subjects), table.image_column])
        counts = Counter(found[-1] for found in labels if found)
        if len(counts) > 1 and (twice := [label for label, count in counts.items() if count > 1]):
            yield (
                f"Several rows have images of sub-{twice[0]}, and so on for {len(twice):,} people. {harm}: "
                "add a column that names the person, and give it to --groups."
            )


def _is_a_repeated_id(name: str, counts: Counter[str]) -> bool:
    sizes = Counter(counts.values())
    sets = len(counts) - sizes[1]
    if not sets or len(counts) < _FEWEST_SETS or counts.total() > _LARGEST_MEAN * len(counts):
        return False
    if any(re.fullmatch(r"-?\d*[.,]\d+|\d+[-/.]\w+[-/.]\d+.*|\d+ ?[-–] ?\d+|\d+:\d+.*", text) for text in counts):
        return False  # a measure, a date, a range or a time
    key = role_key(name)
    if _PEOPLE.search(key) and not re.search("age|sex|educ|income|size|history|score|type|repair|impair", key):
        return True
    if sets < _FEWEST_SETS:
        return False
    coded = all(re.search(r"\d", text) and re.search(r"[^\W\d]", text) for text in counts)
    size, alike = sizes.most_common(1)[0]
    even = size > 1 and alike >= max(0.8 * len(counts), 2 * _FEWEST_SETS)
    return even or ((coded or bool(_AN_ID.search(name))) and not re.search("site|scanner|cent|batch|study", key))
