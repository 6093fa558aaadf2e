"""A folder's list of the files that SBIOS wrote in it. Nothing that it does not list is ever removed or replaced.

The list is lines of JSON: a header, then [name, evidence]. A line is added before its file appears, so a kill at any
moment leaves no file of ours unlisted. A listed name is ours only while its content bears the evidence out:
- `is:SIZE:CRC` for a result, which becomes the user's once they edit it or put another in its place;
- `has:TEXT` for a working file, which is rewritten too often to be listed each time;
- `folder` for a folder that we made, which is removed once it is empty.
"""

import json
import os
import threading
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path, PureWindowsPath
from typing import Literal

from isal import isal_zlib

from sbios_engine.errors import InputError
from sbios_engine.files import remove_abandoned, remove_leftovers, write_atomic, write_together

# A folder can hold all three, and replacing a run must leave the other two alone.
Kind = Literal["run", "cohort", "exports"]
# A run's list is not a hidden file, so that `cp -r run/* copy/` takes it along. Format 3 hid it like the others.
RUN_LIST = "sbios-files.txt"
_HEADER = b'{"format": "SBIOS files", "format_version": 1}'
_FOLDER, _HAS = "folder", "has:"
_MARK_BYTES = 2**16  # within which a working file's mark is looked for
_MOST_NAMED = 12


class Ledger:
    """Names are relative to the folder, with forward slashes. Any thread may call any method."""

    def __init__(self, folder: Path, kind: Kind) -> None:
        self.folder, self._path = folder, folder / f".sbios-{kind}-files"
        if kind == "run" and (os.path.lexists(folder / RUN_LIST) or not os.path.lexists(self._path)):
            self._path = folder / RUN_LIST
        self._lock = threading.RLock()
        self._entries = _read(self._path)

    def lists(self, name: str) -> bool:
        """Whether we wrote a file of this name, whatever has become of it since."""
        return name in self._entries

    def owns(self, name: str) -> bool:
        """Whether the file is there, as we wrote it."""
        path = self.folder / name
        with self._lock:
            evidence = set(self._entries.get(name, ()))
        if not evidence or path.is_symlink() or not path.is_file():
            return False
        marks = [one.removeprefix(_HAS) for one in evidence if one.startswith(_HAS)]
        if marks:
            return any(bears(path, mark) for mark in marks)
        return _fingerprint(path.read_bytes()) in evidence

    def is_free(self, name: str) -> bool:
        """Whether this name can be written, with nothing of anyone else's lost or in the way."""
        for parent in _parents(name):
            if os.path.lexists(self.folder / parent) and not (self.folder / parent).is_dir():
                return False
        return not os.path.lexists(self.folder / name) or self.owns(name)

    def listed(self, prefix: str = "") -> list[str]:
        with self._lock:
            return [name for name in self._entries if name.startswith(prefix) and _FOLDER not in self._entries[name]]

    def links(self) -> list[str]:
        """Return the folders that we made and that are now links, so that their files lie somewhere else."""
        with self._lock:
            made = [name for name, evidence in self._entries.items() if _FOLDER in evidence]
        return [name for name in made if (self.folder / name).is_symlink()]

    def listed_here(self) -> list[str]:
        """Return the listed files that do not lie behind one of `links`."""
        behind = tuple(f"{link}/" for link in self.links())
        return [name for name in self.listed() if not name.startswith(behind)]

    def require_free(self, names: Iterable[str]) -> None:
        if taken := [name for name in names if not self.is_free(name)]:
            raise not_ours(self.folder, taken)

    def claim(self, names: Iterable[str], mark: str = "") -> None:
        """List working files that are about to be written, each with `mark` near its start."""
        names = list(names)
        with self._lock:
            self.require_free(names)
            self._add({name: {_HAS + mark} for name in names})

    def adopt(self, names: Iterable[str], mark: str | None = None) -> None:
        """List files that are known to be ours, with their folders: as they are now, or as working files."""
        entries = {}
        for name in names:
            path = self.folder / name
            if path.is_symlink() or not path.is_file() or (mark is not None and not bears(path, mark)):
                continue
            entries[name] = {_fingerprint(path.read_bytes()) if mark is None else _HAS + mark}
            entries |= {parent: {_FOLDER} for parent in _parents(name)}
        with self._lock:
            self._add(entries)

    def expect(self, files: Mapping[str, bytes], durable: bool = True) -> None:
        """List results that are about to be written. A file that already has this very content is not in the way."""
        with self._lock:
            self.require_free(name for name, data in files.items() if not _holds(self.folder / name, data))
            self._add({name: {_fingerprint(data)} for name, data in files.items()}, durable)

    def write(self, files: Mapping[str, bytes], durable: bool = True) -> None:
        """Write results: all of them or, on a full disk, none."""
        self.expect(files, durable)
        write_together({self.folder / name: data for name, data in files.items()}, durable)

    def move(self, names: Mapping[str, str]) -> None:
        """Rename files of ours."""
        with self._lock:
            self.require_free(names.values())
            self._add({new: self._entries[old] for old, new in names.items()})
            for old, new in names.items():
                (self.folder / old).replace(self.folder / new)
            self.forget(names)

    def remove(self, names: Iterable[str]) -> None:
        """Delete those of these files that are ours, in order."""
        with self._lock:
            listed = [name for name in names if self.lists(name)]
            for name in filter(self.owns, listed):
                (self.folder / name).unlink()
            if listed:
                self.forget(listed)

    def forget(self, names: Iterable[str]) -> None:
        """Give up files, and remove the folders of ours that are left with none."""
        with self._lock:
            for name in list(names):
                self._entries.pop(name, None)
            in_use = {parent for name in self.listed() for parent in _parents(name)}
            for name in sorted(set(self._entries) - set(self.listed()) - in_use, reverse=True):
                with suppress(OSError):
                    (self.folder / name).rmdir()
                if not (self.folder / name).is_dir() or not self.listed():
                    del self._entries[name]
            # A list that could not be shortened only names files that are gone.
            with suppress(OSError):
                self._rewrite()

    def tidy(self) -> None:
        """Clear up after a writer that was killed. Call it only with the folder locked."""
        with self._lock:
            for folder in self._subfolders():
                remove_leftovers(folder)
            if gone := [name for name in self.listed() if not os.path.lexists(self.folder / name)]:
                self.forget(gone)

    def unhide(self) -> None:
        """Give the list of a run of format 3 today's name. Call it only with the folder locked."""
        with self._lock:
            if self._path.name != RUN_LIST and self._path.exists():
                self._path = self._path.replace(self.folder / RUN_LIST)

    def remove_abandoned(self) -> None:
        """Delete the temporary files of writers that were killed. It needs no lock."""
        for folder in (self.folder, *self._subfolders()):
            remove_abandoned(folder)

    def _subfolders(self) -> set[Path]:
        with self._lock:
            return {self.folder / parent for parent in {one for name in self._entries for one in _parents(name)}}

    def _add(self, entries: Mapping[str, set[str]], durable: bool = True) -> None:
        parents = sorted({parent for name in entries for parent in _parents(name)})
        missing = [parent for parent in parents if not (self.folder / parent).is_dir()]
        entries = {parent: {_FOLDER} for parent in missing} | dict(entries)
        new = {name: evidence - self._entries.get(name, set()) for name, evidence in entries.items()}
        if any(new.values()):
            self._append(_lines(new), durable)
            for name, evidence in new.items():
                self._entries.setdefault(name, set()).update(evidence)
        for parent in missing:
            (self.folder / parent).mkdir(exist_ok=True)

    def _append(self, lines: bytes, durable: bool) -> None:
        if not self._path.exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            write_atomic(self._path, _HEADER + _lines(self._entries))
        with self._path.open("ab") as file:
            file.write(lines)
            if durable:
                file.flush()
                os.fsync(file.fileno())

    def _rewrite(self) -> None:
        if self._entries:
            write_atomic(self._path, _HEADER + _lines(self._entries))
        else:
            self._path.unlink(missing_ok=True)


def bears(path: Path, mark: str) -> bool:
    """Whether a file has this text near its start. An empty one has nothing to lose, and a power cut can leave one."""
    if not mark:
        return True
    with suppress(OSError), path.open("rb") as file:
        start = file.read(_MARK_BYTES)
        return not start or mark.encode() in start
    return False


def not_ours(folder: Path, names: list[str]) -> InputError:
    shown = ", ".join(names[:_MOST_NAMED])
    if len(names) > _MOST_NAMED:
        shown += f" and {len(names) - _MOST_NAMED:,} more"
    return InputError(
        f"{folder.absolute()} already has {shown}, which SBIOS did not write, or which has changed since. "
        "It never replaces such a file: move it, or choose another folder.",
        "out",
    )


def _holds(path: Path, data: bytes) -> bool:
    return path.is_file() and not path.is_symlink() and path.stat().st_size == len(data) and path.read_bytes() == data


def _fingerprint(data: bytes) -> str:
    return f"is:{len(data)}:{isal_zlib.crc32(data):08x}"


def _parents(name: str) -> list[str]:
    parts = name.split("/")
    return ["/".join(parts[:depth]) for depth in range(len(parts) - 1, 0, -1)]


def _lines(entries: Mapping[str, set[str]]) -> bytes:
    """Each begins with the line break, so that half a line left by a full disk spoils no other."""
    return "".join("\n" + json.dumps([name, one]) for name in entries for one in sorted(entries[name])).encode()


def _read(path: Path) -> dict[str, set[str]]:
    if not os.path.lexists(path):
        return {}
    header, *lines = path.read_bytes().split(b"\n") if path.is_file() else [b""]
    if header.rstrip() != _HEADER:
        raise InputError(f"{path} is damaged, or is not of this version of SBIOS. Choose another folder.", "out")
    entries: dict[str, set[str]] = {}
    for line in lines:
        with suppress(ValueError, TypeError):
            name, evidence = json.loads(line)
            if isinstance(evidence, str) and is_inside(name):
                entries.setdefault(name, set()).add(evidence)
    return entries


def is_inside(name: str) -> bool:
    """The list may be someone else's, and must not lead out of its folder."""
    path = PureWindowsPath(name)
    return bool(path.parts) and not path.anchor and ".." not in path.parts
