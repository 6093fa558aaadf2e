"""What a cohort's surface files say of their mesh: how many vertices they have, and which template they name."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sbios_engine.errors import InputError, listing
from sbios_engine.inputs.images import cifti
from sbios_engine.inputs.images.files import Unreadable, Volume
from sbios_engine.inputs.images.gifti import BOTH
from sbios_engine.inputs.images.headers import FS_LR, FSAVERAGE
from sbios_engine.inputs.images.vertices import Frames, open_frames, side_of
from sbios_engine.space.mesh import CORTEX

UNKNOWN_SIDE = "is of one hemisphere, and does not say which. Call its column 'left' or 'right'"

_SPACE = re.compile(r"(?:^|_)(?:space|tpl)-([a-z0-9]+)", re.I)
_MARKS = {
    "fs_LR": re.compile(r"fs_?lr", re.I),
    "onavg": re.compile(r"(?<![a-z])onavg", re.I),
    "CIVET": re.compile(r"(?<![a-z])civet|native_rms_rsl", re.I),
    "fsnative": re.compile(r"fsnative", re.I),
    "dHCP": re.compile(r"dhcpa?sym", re.I),
    "Yerkes19": re.compile(r"yerkes", re.I),
}


@dataclass(frozen=True, eq=False)
class Census:
    example: str  # a file's name, for messages
    counts: dict[str, int]  # vertices by side. BOTH has the sum, and "" is a side that the files don't give
    axis: Any  # the rows of CIFTI files
    named: dict[str, str]  # each template other than fsaverage that is named, and a file that names it
    notes: tuple[str, ...] = ()


def take_census(volumes: Sequence[Volume], sample: Sequence[Volume]) -> Census:
    """Names and CIFTI's rows are taken from all `volumes`. The commonest counts in `sample` stand for the rest."""
    parts = {part.files or id(part): part for volume in volumes for part in volume.parts}.values()  # a stack, once
    paths = [part.files[0] for part in parts if part.files]
    named = {space: str(path) for path in paths if (space := named_template(path.name))}
    axis, differ = cifti.cohort_rows(filter(cifti.is_cifti, parts))
    if axis is not None:
        return _of_cifti(volumes[0].name, axis, differ, named)
    found, faults = [], []
    for volume in sample:
        counts: dict[str, int] = {}
        for given, part in volume.sides or [("", volume)]:
            try:
                frames = open_frames(part)
                counts |= _counts(frames, given)
            except Unreadable as cause:
                faults.append(f"{part.name} {cause}")
                break
            if not _names_fsaverage(part) and (space := named_template(frames.description)):
                named.setdefault(space, part.name)
        else:
            found.append((tuple(sorted(counts.items())), volume.name))
    if not found:
        raise InputError(f"These images can't be used:{listing(dict.fromkeys(faults))}", "images")
    tally = Counter(counts for counts, _ in found)
    usual = max(tally, key=lambda counts: (tally[counts], len(counts), counts))
    return Census(dict(found[::-1])[usual], dict(usual), None, named)


def named_template(text: str) -> str | None:
    """The template that a name or metadata gives, if it is not fsaverage. BIDS's space- has the last word."""
    if entity := _SPACE.search(text):
        text = entity[1]
    marked = next((name for name, mark in _MARKS.items() if mark.search(text)), None)
    return marked or (text if entity and not re.match("fsa|fs[3-7]|mni", text, re.I) else None)


def shared_space(volumes: Sequence[Volume]) -> str:
    """Return the BIDS space that every file's name gives, or an empty string if they don't all give the same one."""
    entities = (_SPACE.search(volume.files[0].name) if volume.files else None for volume in volumes)
    labels = {entity[1] if entity else "" for entity in entities}
    return labels.pop() if len(labels) == 1 else ""


def split_evenly(counts: dict[str, int]) -> dict[str, int]:
    """For a template, whose hemispheres are of one size. A file of no side that has twice that holds both."""
    (side, count), *_ = counts.items()
    if side == BOTH or (not side and count / 2 in (FS_LR, *FSAVERAGE)):
        return {"L": count // 2, "R": count - count // 2}
    return counts


def _names_fsaverage(part: Volume) -> bool:
    return bool(part.files) and "fsaverage" in part.files[0].name.lower()


def _counts(frames: Frames, given: str) -> dict[str, int]:
    side = side_of(frames, given)
    if frames.halves:
        return {side: at.stop - at.start for side, at in frames.halves.items()}
    return {side or "": frames.length}


def _of_cifti(example: str, axis: Any, differ: bool, named: dict[str, str]) -> Census:
    counts = {side: axis.nvertices[name] for side, name in CORTEX.items() if name in axis.nvertices}
    if not counts or len(counts) < len(axis.nvertices):
        raise InputError(
            f"{example} has no cortex, or has other surfaces. Part it with wb_command -cifti-separate.", "images"
        )
    note = f"The CIFTI files differ in their rows. All {len(axis):,} are read, each as missing where a file lacks it."
    return Census(example, counts, axis, named, (note,) if differ else ())
