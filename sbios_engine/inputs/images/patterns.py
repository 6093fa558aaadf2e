"""Find each subject's file from a pattern or a BIDS folder. Files are matched on the ID, never by their order."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from sbios_engine.errors import InputError
from sbios_engine.inputs.images.files import SUFFIXES, header_file, image_stem, image_suffix
from sbios_engine.scope import Scope

PLACEHOLDER, SESSION = "{subject}", "{session}"

_WILDCARDS = {"**/": "(?:[^/]+/)*", "*": "[^/]*", "?": "[^/]"}
_BIDS_SUBJECT = re.compile(r"(?:^|[/_])sub-([^\W_]+)(?=[/_.])")
_BIDS_SESSION = re.compile(r"(?:^|[/_])ses-([^\W_]+)(?=[/_.])")


def spellings(subject: str) -> list[str]:
    """How an ID may appear in a path: as it is, then with or without the BIDS prefix."""
    return [subject, subject[4:] if subject.startswith("sub-") else f"sub-{subject}"]


def match_pattern(
    folder: Path, pattern: str, subjects: Sequence[str], session: str | None, scope: Scope, field: str
) -> dict[str, list[Path]]:
    """The images that `pattern` gives each subject, for those with any. It may hold *, ? and **/."""
    if session is None or SESSION not in pattern:
        return _match(folder, pattern, subjects, "", scope, field)
    label = session.removeprefix("ses-")
    found: dict[str, list[Path]] = {}
    for spelling in dict.fromkeys([session, label, f"ses-{label}"]):
        if (left := [subject for subject in subjects if subject not in found]) and not re.search(r"[/*?]", spelling):
            found |= _match(folder, pattern, left, spelling, scope, field)
    return found


def _match(
    folder: Path, pattern: str, subjects: Sequence[str], session: str, scope: Scope, field: str
) -> dict[str, list[Path]]:
    parts = Path(pattern).parts
    fixed = next(i for i, part in enumerate(parts) if PLACEHOLDER in part or re.search(r"[*?]", part))
    root, unspelt = (
        folder.joinpath(*(part.replace(SESSION, session) for part in parts[:fixed])),
        "/".join(parts[fixed:]),
    )
    rest = unspelt.replace(SESSION, session)
    if not re.search(r"[*?]", rest):
        found = {subject: _exact(root, rest, subject, scope, field) for subject in subjects}
        return {subject: paths for subject, paths in found.items() if paths}
    scope.check(root, field)
    if ".." in parts[fixed:]:
        raise InputError(f"In the pattern {pattern}, '..' can't follow a wildcard or {PLACEHOLDER}.", field)
    wide = re.sub(r"\**(?:\{subject\}\**)+", "*", rest.replace("[", "[[]"))
    owners = {spelling: subject for rank in (1, 0) for subject in subjects for spelling in [spellings(subject)[rank]]}
    lengths = {len(spelling) for spelling in owners}
    rules: dict[str, re.Pattern[str]] = {}
    matches = defaultdict(list)
    for name in _images(root, wide, scope):
        # Looking up the name's own substrings keeps this linear in the number of files.
        for spelling in {name[i : i + n] for n in lengths for i in range(len(name) - n + 1)} & owners.keys():
            if spelling not in rules:
                rules[spelling] = _rule(unspelt, {PLACEHOLDER: spelling, SESSION: session})
            if rules[spelling].fullmatch(name):
                matches[owners[spelling]].append(root / name)
    return {subject: _one_per_pair(paths) for subject, paths in matches.items()}


def match_bids(
    root: Path, subjects: Sequence[str], session: str | None, masks: bool, scope: Scope
) -> dict[str, list[Path]]:
    """The images (or the masks) under `root` whose paths carry each subject's sub-<label>, and no other session's."""
    owners = {subject.removeprefix("sub-"): subject for subject in subjects}
    matches = defaultdict(list)
    for name in _images(root, "**/*", scope):
        labels = set(_BIDS_SUBJECT.findall(name))
        if session is not None and set(_BIDS_SESSION.findall(name)) - {session.removeprefix("ses-")}:
            continue
        if len(labels) == 1 and image_stem(name).lower().endswith("mask") == masks and labels <= owners.keys():
            matches[owners[labels.pop()]].append(root / name)
    return {subject: _one_per_pair(paths) for subject, paths in matches.items()}


def _exact(root: Path, rest: str, subject: str, scope: Scope, field: str) -> list[Path]:
    names = [rest.replace(PLACEHOLDER, spelling) for spelling in spellings(subject)]
    # sub-{subject}/{subject}_map.nii needs the prefix once in each place.
    names.append(rest.replace(f"sub-{PLACEHOLDER}", PLACEHOLDER).replace(PLACEHOLDER, subject))
    endings = [""] if image_suffix(rest) else ["", *SUFFIXES, ".HEAD"]
    for name in dict.fromkeys(names):
        # A broken link counts as found, so that it is reported and not taken for a subject without a scan.
        found = [root / (name + end) for end in endings if os.path.lexists(scope.check(root / (name + end), field))]
        if found:
            return _one_per_pair(found)
    return []


def _rule(pattern: str, spelt: dict[str, str]) -> re.Pattern[str]:
    """The pattern for one ID. A wildcard beside the ID can't lengthen it, so sub-2* does not match sub-20."""
    pieces = [piece for piece in re.split(r"(\{subject\}|\{session\}|\*\*/|\*+|\?)", pattern) if piece]
    wild = [piece[0] in "*?" for piece in pieces] + [False]
    rule = ""
    for i, piece in enumerate(pieces):
        if piece in spelt:
            rule += r"(?<![^\W_])" * wild[i - 1] + re.escape(spelt[piece]) + r"(?![^\W_])" * wild[i + 1]
        else:
            rule += _WILDCARDS.get(piece, _WILDCARDS["*"]) if wild[i] else re.escape(piece)
    return re.compile(rule)


def _images(root: Path, pattern: str, scope: Scope) -> list[str]:
    """Names of images that may match, relative to `root`. A linked folder outside the scope stays unseen."""
    paths = _walk(root, scope) if "**" in pattern else root.glob(pattern)
    seen = (
        path for path in paths if (image_suffix(path.name) or _is_freesurfers(path)) and not path.name.startswith(".")
    )
    return [path.relative_to(root).as_posix() for path in seen if scope.allows(path.parent)]


def _walk(root: Path, scope: Scope) -> Iterator[Path]:
    """Every file under `root`. Links to folders are followed, unless they lead out of the scope or back up."""
    for folder, children, names in os.walk(root, followlinks=True):
        here = Path(folder)
        above = {path.resolve() for path in (here, *here.parents)} if children else set()
        children[:] = [
            name
            for name in children
            if not name.startswith(".") and scope.allows(here / name) and (here / name).resolve() not in above
        ]
        yield from (here / name for name in names)


def _one_per_pair(paths: Iterable[Path]) -> list[Path]:
    """Beside a volume, a hemisphere's file is no rival."""
    found = sorted({header_file(path) for path in paths})
    return [path for path in found if image_suffix(path.name).lower() not in ("", ".gii", ".gii.gz")] or found


def _is_freesurfers(path: Path) -> bool:
    return path.name.startswith(("lh.", "rh.")) and path.suffix not in (".json", ".annot", ".label", ".stats", ".log")
