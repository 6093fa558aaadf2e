"""Finding each row's file: in a column, by a pattern, in a BIDS folder or in a stack."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from sbios_engine.errors import InputError, listing
from sbios_engine.inputs.images.files import HEMI, SPELLINGS, Unreadable, Volume, holds_features, image_stem, is_file
from sbios_engine.inputs.images.patterns import PLACEHOLDER, RUN, SESSION, BidsFolder, Visit, match_pattern
from sbios_engine.inputs.images.selectors import selected, single_volume, split_selector
from sbios_engine.inputs.images.vertices import is_surface, open_frames
from sbios_engine.inputs.images.volumes import read_header
from sbios_engine.inputs.tables.cells import DROPPED_IN, IN_MEMORY, counted, some
from sbios_engine.inputs.tables.table import Table, expand_home
from sbios_engine.scope import Scope

_Finder = Callable[[Sequence[str], Visit], dict[str, list[Path]]]  # (subjects, visit) to each one's files


class _NoFiles(InputError):
    """A pattern finds nothing for anybody."""


@dataclass
class Search:
    """The search for every subject's image, or every subject's mask."""

    role: str  # "image" or "mask"
    table: Table
    subjects: Sequence[str]
    scope: Scope
    found: dict[str, Volume] = field(default_factory=dict)
    dropped: dict[str, str] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def option(self) -> str:
        return f"{self.role}s"

    def add(self, subject: str, path: Path, setting: str, selector: str | None) -> None:
        try:
            if self.role == "image" and holds_features(path.name) and is_file(path, self.scope, setting):
                self.found[subject] = Volume((path.absolute(),), variable=selector)
            else:
                self.found[subject] = selected(path, selector, self.scope, setting)
        except Unreadable as cause:
            self.faults.append(f"{subject}: {path} {cause}")

    def in_column(self, column: str) -> None:
        cells = self.table.cells[column].to_dict()
        for subject in self.subjects:
            text = cells[subject]
            if not text:
                self.dropped[subject] = f"no value for {column}"
            elif (column, subject) in self.table.in_memory:
                self.found[subject] = Volume(image=self.table.in_memory[column, subject])
            elif text == IN_MEMORY:
                self.faults.append(f"{subject}: its {self.role} was given in memory and is no longer there")
            else:
                name, selector = split_selector(text)
                self.add(subject, self.table.folder / expand_home(name.replace("\\", "/")), "table", selector)

    def by_sides(self, given: dict[str, str], columns: bool) -> None:
        """A hemisphere at a time, from its column or from its pattern. A subject needs them all."""
        halves = {side: Search(self.role, self.table, self.subjects, self.scope) for side in given}
        for side, half in halves.items():
            (half.in_column if columns else half.by_option)(given[side])
            self.dropped |= half.dropped
            for own, more in ((self.faults, half.faults), (self.notes, half.notes), (self.warnings, half.warnings)):
                own += more
        whole = (subject for subject in self.subjects if all(subject in half.found for half in halves.values()))
        self.found = {s: Volume(sides=tuple((side, half.found[s]) for side, half in halves.items())) for s in whole}

    def spelt(self, text: str) -> dict[str, str]:
        """Each hemisphere's pattern, in the spelling of {hemi} that finds its files."""
        for marks in SPELLINGS:
            patterns = {side: text.replace(HEMI, mark) for side, mark in zip("LR", marks, strict=True)}
            if found := {side: pattern for side, pattern in patterns.items() if self._finds(pattern)}:
                if len(found) == 1:
                    self.warnings.append(f"{text} finds files of one hemisphere only ({next(iter(found))}).")
                return found
        tried = ", ".join("/".join(marks) for marks in SPELLINGS)
        raise InputError(f"{text} finds no files, with {HEMI} as any of {tried}. Check the path.", self.option)

    def _finds(self, pattern: str) -> bool:
        if PLACEHOLDER not in pattern:
            places = (folder / expand_home(pattern) for folder in (self.table.folder, Path.cwd()))
            return any(self.scope.allows(place) and place.is_file() for place in places)
        try:
            Search(self.role, self.table, self.subjects, self.scope).by_option(pattern)
        except _NoFiles:
            return False
        return True

    def by_option(self, text: str) -> None:
        """`text` is relative to the table's folder, or else to the working folder."""
        text, selector = split_selector(text) if PLACEHOLDER in text else (text, None)
        path = expand_home(text)
        folders = [self.table.folder]
        if not path.is_absolute() and Path.cwd() != self.table.folder and self.scope.allows(Path.cwd() / path):
            folders.append(Path.cwd())
        columns = self._visit_columns()
        for placeholder in (SESSION, RUN):
            if placeholder in text and placeholder not in columns:
                cause = f"has {placeholder}, and the table has no column '{placeholder.strip('{}')}'"
                raise InputError(f"--{self.option} {cause}.", self.option)
        if PLACEHOLDER in text:
            for folder in folders:
                find = partial(match_pattern, folder, str(path), scope=self.scope, field=self.option)
                if matches := self._match(find, {key: name for key, name in columns.items() if key in text}):
                    return self._take(matches, text, selector)
            return self._take({}, str(folders[0] / path))
        if re.search(r"[*?{]", text) and not os.path.lexists(self.scope.check(folders[0] / path, self.option)):
            raise InputError(
                f"--{self.option} {text} needs {PLACEHOLDER} where the ID goes: files are never paired by their order.",
                self.option,
            )
        places = [self.scope.check(folder / path, self.option) for folder in folders]
        place = next(filter(os.path.lexists, places), places[0])
        if os.path.isdir(place):  # noqa: PTH112 (Path.is_dir raises where it lacks permission)
            bids = BidsFolder(place, self.role == "mask", self.scope)
            if self.table.session_column == self.table.run_column and bids.has_runs:
                columns.pop(SESSION, None)
            matches = self._match(partial(bids.match, repeats=bool(self.table.person_column)), columns)
            return self._take(matches, str(place))
        if holds_features(place.name):
            raise InputError(
                f"{place.name} is no image. For everybody's features in one file, give --features.", self.option
            )
        return self._stack(single_volume(place, self.scope, self.option))

    def _visit_columns(self) -> dict[str, str]:
        named = {SESSION: self.table.session_column, RUN: self.table.run_column}
        return {placeholder: column for placeholder, column in named.items() if column}

    def _match(self, find: _Finder, columns: dict[str, str]) -> dict[str, list[Path]]:
        """Each row's files, which `find` looks for a visit at a time. `columns` hold the session and the run."""
        people = self.table.people
        labels = [self.table.cells[column].to_dict() for column in columns.values()]
        rows = defaultdict(list)
        for row in self.subjects:
            rows[tuple(cells[row] for cells in labels)].append(row)
        matches: dict[str, list[Path]] = {}
        for texts, own in rows.items():
            visit = dict(zip(columns, texts, strict=True))
            found = self._match_people(find, list(dict.fromkeys(people[row] for row in own)), visit)
            matches |= {row: found[people[row]] for row in own if people[row] in found}
        return matches

    def _match_people(self, find: _Finder, people: list[str], visit: Visit) -> dict[str, list[Path]]:
        """Spreadsheets strip zeros, after which 10 to 12 would find their files and 1 to 9 would be left out."""
        matches = find(people, visit)
        lost = [subject for subject in people if subject not in matches and subject.isdigit()]
        padded = {subject.zfill(width): subject for subject in lost for width in range(len(subject) + 1, 9)}
        others = sorted(padded.keys() - set(self.table.people.values()))
        if others and (near := find(others, visit)):
            raise InputError(
                "These IDs lack the leading zeros that the files have. Write them in the table as the files do:"
                + listing(f"{padded[name]}: {paths[0]}" for name, paths in near.items()),
                "table",
            )
        return matches

    def _take(self, matches: dict[str, list[Path]], where: str, selector: str | None = None) -> None:
        if not matches:
            raise _NoFiles(
                f"{where} has no {self.role} for any subject (such as {some(self.subjects, 3)}). Give a pattern such "
                f"as sub-{PLACEHOLDER}/cope1.nii.gz, and check that the IDs are spelt as in the files' names.",
                self.option,
            )
        if several := [f"{s}: {some(map(str, matches[s]), 4)}" for s in self.subjects if len(matches.get(s, ())) > 1]:
            raise InputError(
                f"{where} has more than one {self.role} for these subjects. Give --{self.option} a pattern that picks "
                f"one, such as sub-{PLACEHOLDER}/func/*_stat-effect_statmap.nii.gz. If they are visits, give each a "
                f"row, with a column 'session' or 'run':{listing(several)}",
                self.option,
            )
        for subject in self.subjects:
            if subject in matches:
                self.add(subject, matches[subject][0], self.option, selector)
            else:
                self.dropped[subject] = f"no {self.role} in {where}"
        first = next(subject for subject in self.subjects if subject in matches)
        self.notes.append(f"Each {self.role} was matched on the subject's ID, such as {first} to {matches[first][0]}.")
        if self.dropped:
            lost = counted(len(self.dropped), "subject")
            self.warnings.append(
                f"Left out {lost} with no {self.role} in {where}: {some(self.dropped, rest=DROPPED_IN)}."
            )
        # With a wildcard or a folder, one subject's only match may be another task or contrast than the rest's.
        people = self.table.people
        kinds = {s: _without_id(paths[0], people[s]) for s, paths in matches.items()}
        usual, count = Counter(kinds.values()).most_common(1)[0]
        if (PLACEHOLDER not in where or re.search(r"[*?]", where)) and len(kinds) / 2 <= count < len(kinds):
            odd = some(matches[subject][0].name for subject, kind in kinds.items() if kind != usual)
            self.warnings.append(f"These {self.option} are named unlike the rest; check what they hold: {odd}.")

    def _stack(self, stack: Volume) -> None:
        """One 4D image, whose volumes follow the rows of the whole table, used or not."""
        try:
            n_volumes = open_frames(stack).count if is_surface(stack) else read_header(stack).n_volumes
        except Unreadable as cause:
            raise InputError(f"{stack.name} {cause}.", self.option) from None
        if stack.index is not None:
            raise InputError(f"--{self.option} needs a volume for each row, and {stack.name} is one.", self.option)
        rows = {subject: row for row, subject in enumerate(self.table.subjects)}
        if n_volumes != len(rows):
            shared = " For one mask for everybody, use --mask." if self.role == "mask" and n_volumes == 1 else ""
            raise InputError(
                f"{stack.name} has {counted(n_volumes, 'volume')} and the table has {counted(len(rows), 'row')}. "
                f"They must agree, with the rows in the order of the volumes.{shared}",
                self.option,
            )
        self.found = {s: replace(stack, index=rows[s], last=s == self.subjects[-1]) for s in self.subjects}
        self.notes.append(f"The volumes of {stack.name} are taken to be in the order of the table's rows.")


def _without_id(path: Path, subject: str) -> str:
    label = re.escape(subject.removeprefix("sub-"))
    return re.sub(
        rf"(?<![^\W_]){label}(?![^\W_])", "", re.sub(r"(?:ses|run)-[^\W_]+", "", image_stem(path.name)), count=1
    )
