"""Rows that are not independent: repeat visits, or members of one family. Their groups, and the signs of them."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterator, Sequence

import numpy as np

from sbios_engine.errors import InputError, listing
from sbios_engine.inputs.tables.cells import some
from sbios_engine.inputs.tables.columns import unquote
from sbios_engine.inputs.tables.header import match_column, no_such_column, role_key
from sbios_engine.inputs.tables.table import Table
from sbios_engine.inputs.tables.visits import person_key
from sbios_engine.settings import Settings

_PEOPLE = re.compile(
    "family|famid|^fam(?:no|nr|num)?$|^fid$|^rid$|twin|pair|sibling|household|mother|father|pedigree|kinship|litter|"
    "animal|record|subj|participant|patient|person|mrn|guid"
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
    if settings.groups is None and table.wide_columns and len(rows) < len(subjects):
        raise InputError(
            f"The table has several image columns ({some(table.wide_columns)}), and one subject's images are not "
            f"independent. To fit them as repeated measures, give --groups '{table.person_column}'; they are told "
            f"apart by '{table.session_column}'. To fit one of them, name it with --image-column.",
            "groups",
        )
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


def likely_groups(table: Table, subjects: Sequence[str]) -> list[str]:
    """The columns that look like the ID of a person or a family, and that subjects share. Largest sets first."""
    people = table.people
    return list(_shared_ids(table, subjects, [person_key(people[subject]) for subject in subjects], ()))


def dependence(
    table: Table, subjects: Sequence[str], used: Collection[str], groups: np.ndarray | None
) -> Iterator[str]:
    """A warning, if the rows or the groups that are fitted as independent look otherwise."""
    harm = "If they are visits or relatives, they are not independent, and findings may be false"
    units, noun = (subjects, "rows") if groups is None else (groups.tolist(), "groups")
    if columns := _shared_ids(table, subjects, units, used):
        name, counts = next(iter(columns.items()))
        shared = sum(count for count in counts.values() if count > 1)
        yield f"{shared:,} {noun} share their '{name}' with another. {harm}: give --groups '{name}'."
    elif table.image_column:
        labels = (_BIDS_SUBJECT.findall(path) for path in table.cells.loc[list(subjects), table.image_column])
        pairs = dict.fromkeys((unit, found[-1]) for unit, found in zip(units, labels, strict=True) if found)
        counts = Counter(label for _, label in pairs)
        if len(counts) > 1 and (twice := [label for label, count in counts.items() if count > 1]):
            yield (
                f"Several {noun} have images of sub-{twice[0]}, and so on for {len(twice):,} people. {harm}: "
                "add a column that names the person, and give it to --groups."
            )


def _shared_ids(
    table: Table, subjects: Sequence[str], units: Sequence[Hashable], used: Collection[str]
) -> dict[str, Counter[str]]:
    """For each column that looks like an ID which units share, how many have each value. Largest sets first."""
    cells, found = table.cells.loc[list(subjects)], {}
    for name in table.covariates:
        pairs = {(unit, text) for unit, text in zip(units, cells[name].tolist(), strict=True) if text}
        counts = Counter(text for _, text in pairs)
        varies_within = len(pairs) > len({unit for unit, _ in pairs})  # as a visit's number does
        if name not in used and _is_a_repeated_id(name, counts) and (_names_people(name) or not varies_within):
            found[name] = counts
    return dict(sorted(found.items(), key=lambda item: len(item[1])))


def _names_people(name: str) -> bool:
    key = role_key(name)
    return bool(_PEOPLE.search(key)) and not re.search("age|sex|educ|income|size|history|score|type|repair|impair", key)


def _is_a_repeated_id(name: str, counts: Counter[str]) -> bool:
    sizes = Counter(counts.values())
    sets = len(counts) - sizes[1]
    if not sets or len(counts) < _FEWEST_SETS or counts.total() > _LARGEST_MEAN * len(counts):
        return False
    if any(re.fullmatch(r"-?\d*[.,]\d+|\d+[-/.]\w+[-/.]\d+.*|\d+ ?[-–] ?\d+|\d+:\d+.*", text) for text in counts):
        return False  # a measure, a date, a range or a time
    if _names_people(name):
        return True
    if sets < _FEWEST_SETS:
        return False
    coded = all(re.search(r"\d", text) and re.search(r"[^\W\d]", text) for text in counts)
    size, alike = sizes.most_common(1)[0]
    even = size > 1 and alike >= max(0.8 * len(counts), 2 * _FEWEST_SETS)
    place = re.search("site|scanner|cent|batch|study", role_key(name))
    return even or ((coded or bool(_AN_ID.search(name))) and not place)
