"""Signs that a table's rows are not independent: repeat visits, or members of one family."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence

from sbios_engine.inputs.tables.header import role_key
from sbios_engine.inputs.tables.table import Table

_PEOPLE = re.compile(
    "family|famid|^fid$|^rid$|twin|pair|sibling|household|mother|father|pedigree|kinship|litter|animal|record|"
    "subj|participant|patient|person|mrn|guid"
)
_AN_ID = re.compile(r"(?i:(?:^|[\W_])id$|^id[\W_])|[a-z]I[Dd]$")
_BIDS_SUBJECT = re.compile(r"(?:^|[/\\_])sub-([^\W_]+)")
_FEWEST_SETS, _LARGEST_MEAN = 5, 8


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
