"""Find each subject's file from a pattern or a BIDS folder. Files are matched on the ID, never by their order."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from sbios_engine.errors import InputError
from sbios_engine.inputs.images.files import SUFFIXES, header_file, holds_features, image_stem, image_suffix
from sbios_engine.inputs.tables.visits import VISIT_WORD
from sbios_engine.scope import Scope

PLACEHOLDER, SESSION, RUN = "{subject}", "{session}", "{run}"

Visit = dict[str, str]  # SESSION or RUN: its label, as the table spells it

_PREFIXES = {SESSION: "ses-", RUN: "run-"}
_WILDCARDS = {"**/": "(?:[^/]+/)*", "*": "[^/]*", "?": "[^/]"}
_NUMBERED = re.compile(r"(\D*?)0*([0-9]+)(?:[.,]0+)?")
_MOST_DIGITS = 4


def spellings(subject: str) -> list[str]:
    """How an ID may appear in a path: as it is, then with or without the BIDS prefix."""
    return [subject, subject[4:] if subject.startswith("sub-") else f"sub-{subject}"]


def _label_spellings(placeholder: str, text: str) -> list[str]:
    """How a session or a run may appear after ses- or run-: as it is, then with any number of leading zeros."""
    label = text[4:] if text.lower().startswith(_PREFIXES[placeholder]) else text
    numbered = _NUMBERED.fullmatch(label)
    if not numbered:
        return [label]
    stems = numbered[1], VISIT_WORD.sub("", numbered[1])
    padded = [stem + numbered[2].zfill(width) for stem in stems for width in range(1, _MOST_DIGITS + 1)]
    return list(dict.fromkeys([label, *padded]))


def match_pattern(
    folder: Path, pattern: str, subjects: Sequence[str], visit: Visit, scope: Scope, field: str
) -> dict[str, list[Path]]:
    """The images that `pattern` gives each subject, for those with any. It may hold *, ? and **/."""
    if any(re.search(r"[/*?]", text) for text in visit.values()):
        return {}
    parts = Path(pattern).parts
    fixed = next(i for i, part in enumerate(parts) if re.search(r"\{(?:subject|session|run)\}|[*?]", part))
    root, rest = folder.joinpath(*parts[:fixed]), "/".join(parts[fixed:])
    if not re.search(r"[*?]", rest):
        spelt = _spelt(rest, visit)
        found = {subject: _exact(root, spelt, subject, scope, field) for subject in subjects}
        return {subject: paths for subject, paths in found.items() if paths}
    scope.check(root, field)
    if ".." in parts[fixed:]:
        raise InputError(f"In the pattern {pattern}, '..' can't follow a wildcard or {PLACEHOLDER}.", field)
    wide = re.sub(r"\**(?:\{(?:subject|session|run)\}\**)+", "*", rest.replace("[", "[[]"))
    owners = {spelling: subject for rank in (1, 0) for subject in subjects for spelling in [spellings(subject)[rank]]}
    lengths = {len(spelling) for spelling in owners}
    candidates = defaultdict(list)
    for name in _images(root, wide, scope):
        # Looking up the name's own substrings keeps this linear in the number of files.
        for spelling in {name[i : i + n] for n in lengths for i in range(len(name) - n + 1)} & owners.keys():
            candidates[owners[spelling]].append((spelling, name))
    matches = {}
    for subject, pairs in candidates.items():
        for any_zeros in (False, True) if visit else (False,):
            rules = {one: _rule(rest, one, visit, any_zeros) for one in {spelling for spelling, _ in pairs}}
            if paths := [root / name for spelling, name in pairs if rules[spelling].fullmatch(name)]:
                matches[subject] = _one_per_pair(paths)
                break
    return matches


class BidsFolder:
    """The images, or the masks, under a folder, by the sub-<label> in their paths."""

    def __init__(self, root: Path, masks: bool, scope: Scope) -> None:
        self._root = root
        self._names = defaultdict(list)
        for name in _images(root, "**/*", scope):
            labels = _entities("sub-", name)
            if len(labels) == 1 and image_stem(name).lower().endswith("mask") == masks:
                self._names[labels.pop()].append(name)

    @property
    def has_runs(self) -> bool:
        return any(_entities("run-", name) for names in self._names.values() for name in names)

    def match(self, subjects: Sequence[str], visit: Visit, repeats: bool) -> dict[str, list[Path]]:
        """Each subject's files of this visit. Unless subjects repeat, the visit only chooses among several files."""
        matches = {}
        for subject in subjects:
            names = self._names.get(subject.removeprefix("sub-"), [])
            if repeats:
                names = _of_visit(names, visit)
            elif len(_one_per_pair(self._root / name for name in names)) > 1:
                names = _of_visit(names, visit) or names
            if names:
                matches[subject] = _one_per_pair(self._root / name for name in names)
        return matches


def _entities(prefix: str, name: str) -> set[str]:
    return set(re.findall(rf"(?:^|[/_]){prefix}([^\W_]+)(?=[/_.])", name))


def _of_visit(names: list[str], visit: Visit) -> list[str]:
    """A name with no ses- suits any session, and one with no run- suits any run unless others have one."""
    for placeholder, text in visit.items():
        found = {name: _entities(_PREFIXES[placeholder], name) for name in names}
        tries = ([name for name in names if found[name] == {one}] for one in _label_spellings(placeholder, text))
        own = next(filter(None, tries), [])
        unlabelled = [name for name in names if not found[name]]
        if placeholder == SESSION:
            names = own + unlabelled
        elif text and len(unlabelled) < len(names):
            names = own
    return names


def _spelt(pattern: str, visit: Visit) -> list[str]:
    """`pattern` with the visit filled in, in each way that files may spell it. The table's own comes first."""
    patterns = [pattern]
    for placeholder, text in visit.items():
        prefix = _PREFIXES[placeholder]
        labels = _label_spellings(placeholder, text)
        fills = [(labels[0], text), *((label, start + label) for label in labels for start in ("", prefix))]
        patterns = [
            one.replace(prefix + placeholder, prefix + label).replace(placeholder, alone)
            for one in patterns
            for label, alone in fills
        ]
    return list(dict.fromkeys(patterns))


def _exact(root: Path, patterns: list[str], subject: str, scope: Scope, field: str) -> list[Path]:
    names = []
    for pattern in patterns:
        names += [pattern.replace(PLACEHOLDER, spelling) for spelling in spellings(subject)]
        # sub-{subject}/{subject}_map.nii needs the prefix once in each place.
        names.append(pattern.replace(f"sub-{PLACEHOLDER}", PLACEHOLDER).replace(PLACEHOLDER, subject))
    endings = [""] if image_suffix(patterns[0]) or holds_features(patterns[0]) else ["", *SUFFIXES, ".HEAD"]
    for name in dict.fromkeys(names):
        # A broken link counts as found, so that it is reported and not taken for a subject without a scan.
        found = [root / (name + end) for end in endings if os.path.lexists(scope.check(root / (name + end), field))]
        if found:
            return _one_per_pair(found)
    return []


def _rule(pattern: str, subject: str, visit: Visit, any_zeros: bool) -> re.Pattern[str]:
    """The pattern for one ID. A wildcard beside the ID can't lengthen it, so sub-2* does not match sub-20."""
    spelt = {PLACEHOLDER: re.escape(subject)}
    for placeholder, text in visit.items():
        labels = _label_spellings(placeholder, text)
        either = "|".join(map(re.escape, labels if any_zeros else labels[:1]))
        spelt[placeholder] = f"(?:{_PREFIXES[placeholder]})?(?:{either})"
    pieces = [piece for piece in re.split(r"(\{(?:subject|session|run)\}|\*\*/|\*+|\?)", pattern) if piece]
    wild = [piece[0] in "*?" for piece in pieces] + [False]
    rule = ""
    for i, piece in enumerate(pieces):
        if piece in spelt:
            before = r"(?<![^\W_])" if wild[i - 1] else ""
            if wild[i - 1] and piece != PLACEHOLDER:  # the 01 of sub-01 is no session
                before += "".join(f"(?<!{other})" for other in ("sub-", *_PREFIXES.values()))
            after = r"(?![^\W_])" if wild[i + 1] else ""
            rule += before + spelt[piece] + after
        else:
            rule += _WILDCARDS.get(piece, _WILDCARDS["*"]) if wild[i] else re.escape(piece)
    return re.compile(rule)


def _images(root: Path, pattern: str, scope: Scope) -> list[str]:
    """Names of images that may match, relative to `root`. A linked folder outside the scope stays unseen."""
    paths = _walk(root, scope) if "**" in pattern else root.glob(pattern)
    matrices = holds_features(pattern)
    usable = (path for path in paths if matrices or image_suffix(path.name) or _is_freesurfers(path))
    seen = (path for path in usable if not path.name.startswith("."))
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
