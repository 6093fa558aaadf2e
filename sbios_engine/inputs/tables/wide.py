"""A table with an image column for each visit: which columns those are, and which others follow the same visits."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, filterfalse, islice

from sbios_engine.errors import InputError
from sbios_engine.inputs.tables.cells import IN_MEMORY, is_missing, some
from sbios_engine.inputs.tables.draft import Draft
from sbios_engine.inputs.tables.header import ROLE_NAMES, match_column, no_such_column, role_key
from sbios_engine.settings import Settings
from sbios_engine.typed import split_names

_WORD = re.compile(r"\d+|[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[^\W\d_]+")
_IMAGE = re.compile(  # with any choice of a volume after it
    r"(?:\.(?:nii|hdr|img|mgz|mgh|gii|mnc|head|brik)(?:\.gz|\.bz2)?|\+(?:tlrc|orig|acpc)\.?)(?:,\d+|'?\[.*\]'?)?$", re.I
)
_SIDES = {"left": {"left", "lh", "l"}, "right": {"right", "rh", "r"}}
_MARKERS = {"v", "t", "w", "tp", "visit", "ses", "session", "time", "timepoint", "wave", "run"}  # as in age_v1
_VISIT = re.compile(r"\d+|pre|post|before|after|bl|base(?:line)?|fu|follow_?up|retest|test", re.I)


@dataclass(frozen=True)
class Wide:
    visits: tuple[str, ...]  # what tells the image columns' names apart
    images: dict[str, list[str]]  # "image", or "left" and "right": the column for each visit
    others: dict[str, list[str | None]]  # such as age: age_v1, age_v2

    @property
    def image_columns(self) -> tuple[str, ...]:
        return tuple(chain.from_iterable(self.images.values()))


def holds_images(cells: Iterable[str]) -> bool:
    first = islice(filterfalse(is_missing, cells), 5)
    return any(cell == IN_MEMORY or _IMAGE.search(cell) for cell in first)


def look_like_visits(labels: Iterable[str]) -> bool:
    """As 1 and 2, or pre and post, do; fa and md don't."""
    return all(map(_VISIT.fullmatch, labels))


def find_wide(columns: Mapping[str, Sequence[str]], settings: Settings) -> Wide | None:
    """None unless --image-column lists several columns, or several hold images and none has a usual name."""
    images = _listed(columns, settings.image_column) if settings.image_column else _recognised(columns, settings)
    labels = [_labels(names) for names in images.values() if len(names) > 1]
    if settings.images or not labels or len(labels) < len(images) or labels[0] != labels[-1]:
        return None
    taken = set(chain.from_iterable(images.values()))
    others = _gather([name for name in columns if name not in taken], labels[0])
    free = {stem: names for stem, names in others.items() if not match_column(stem, [*columns, *images])}
    return Wide(tuple(labels[0]), images, free)


def row_for_each_visit(draft: Draft, positions: dict[str, int], wide: Wide) -> Draft:
    """The long table, whose last column is the visit. age_v1 stays, after age, for use as a value at baseline."""
    times = len(wide.visits)
    masks = [name for stem, names in wide.others.items() if "mask" in stem for name in names]
    kept = {name: [name] * times for name in positions if name not in (*wide.image_columns, *masks)}
    gathered: dict[str, Sequence[str | None]] = {**wide.images, **wide.others}
    of_a_visit = set(chain.from_iterable(wide.others.values()))
    steady = {name: olds for name, olds in kept.items() if name not in of_a_visit}
    ordered = {**steady, **gathered, **{name: olds for name, olds in kept.items() if name not in steady}}
    sources = {name: [positions.get(old or "") for old in olds] for name, olds in ordered.items()}
    long = draft.lengthened(sources, times)
    visit = "image visit" if any(role_key(name) == "visit" for name in long.header) else "visit"
    position = long.add(visit, list(wide.visits) * len(draft.places))
    if not all(map(str.isdigit, wide.visits)):
        long.levels[position] = wide.visits
    made = (f"'{name}' from ({some(filter(None, olds), 4)})" for name, olds in gathered.items())
    long.notes.append(
        f"The table has an image column for each visit, and was read as a row for each, with a column '{visit}' "
        f"({some(wide.visits)}). It takes {some(made)}."
    )
    return long


def _listed(columns: Mapping[str, Sequence[str]], text: str) -> dict[str, list[str]]:
    wanted = [name.strip("`") for name in split_names(text)]
    if match_column(text, list(columns)) or len(wanted) < 2:
        return {}
    found = {name: match_column(name, list(columns)) for name in wanted}
    if unknown := [no_such_column(name, list(columns)) for name, column in found.items() if column is None]:
        raise InputError(f"--image-column: {unknown[0]}", "image_column")
    return {"image": list(dict.fromkeys(filter(None, found.values())))}


def _recognised(columns: Mapping[str, Sequence[str]], settings: Settings) -> dict[str, list[str]]:
    named = [match_column(name, list(columns)) for name in (settings.mask_column, settings.subject_column) if name]
    names = [n for n, cells in columns.items() if n not in named and "mask" not in n.lower() and holds_images(cells)]
    if any(role_key(name) in ROLE_NAMES["image_column"] and any(columns[name]) for name in columns):
        return {}
    if any(role_key(name) in ("left", "right", "lh", "rh") for name in names):
        return {}
    sides = {side: [name for name in names if marks & set(_words(name))] for side, marks in _SIDES.items()}
    return sides if all(sides.values()) else {"image": names}


def _words(name: str) -> tuple[str, ...]:
    return tuple(str(int(word)) if word.isdecimal() else word.casefold() for word in _WORD.findall(name))


def _labels(names: list[str]) -> list[str]:
    """Each name without the words that all begin and end with: 1 and 2, of image_v1 and image_v2."""
    words = [_words(name) for name in names]
    while all(len(own) > 1 for own in words) and len({own[0] for own in words}) == 1:
        words = [own[1:] for own in words]
    while all(len(own) > 1 for own in words) and len({own[-1] for own in words}) == 1:
        words = [own[:-1] for own in words]
    labels = ["_".join(own) for own in words]
    return labels if all(labels) and len(set(labels)) == len(labels) else names


def _gather(names: list[str], labels: list[str]) -> dict[str, list[str | None]]:
    """The sets of columns whose names differ only in the visit, under what they share."""
    found: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for name in names:
        for label in labels:
            if stem := _stem(_words(name), _words(label)):
                found[stem][label].append(name)
    clear = {stem: own for stem, own in found.items() if len(own) > 1 and all(len(n) == 1 for n in own.values())}
    return {stem: [own[label][0] if label in own else None for label in labels] for stem, own in clear.items()}


def _stem(words: tuple[str, ...], label: tuple[str, ...]) -> str:
    """`words` without the visit's label and a marker before it; empty if they lack the label."""
    for start in reversed(range(len(words))):
        if words[start : start + len(label)] == label:
            before, after = words[:start], words[start + len(label) :]
            if before and before[-1] in _MARKERS and (before[:-1] or after):
                before = before[:-1]
            return "_".join(before + after)
    return ""
