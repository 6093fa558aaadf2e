"""The one writer of a run's folder. It removes and replaces only what the folder's ledger lists."""

import logging
import os
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from itertools import count
from pathlib import Path
from typing import Any

from sbios_engine import archive
from sbios_engine.errors import InputError
from sbios_engine.files import LOCK, in_words, json_bytes, lock_folder, write_atomic, write_together
from sbios_engine.folder import names
from sbios_engine.folder.answers import own_answers, run_id
from sbios_engine.folder.names import COHORT, INPUTS, LIVE, MODEL, PARTIAL, POSTERIOR, PREVIOUS, PROGRESS, SUMMARY
from sbios_engine.folder.snapshot import Progress
from sbios_engine.folder.stored import FORMAT, FORMAT_VERSION, is_run, read_summary, stored_id
from sbios_engine.folder.unlisted import adopt_run
from sbios_engine.inputs.atlases.option_files import option_files
from sbios_engine.ledger import Ledger, not_ours
from sbios_engine.liveness import this_writer
from sbios_engine.posterior.types import Posterior
from sbios_engine.scope import Scope
from sbios_engine.settings import Settings


class RunFolder:
    """It holds the folder's lock from `create` or `reopen` until `release`."""

    def __init__(self, path: Path, scope: Scope) -> None:
        self.path, self.scope = scope.check(path, "out"), scope
        self._made = not self.path.exists()
        if scope.roots is not None:
            for parent, folders, files in os.walk(self.path):
                for name in folders + files:
                    if Path(parent, name).is_symlink():
                        scope.check(Path(parent, name), "out")
        self._lock = lock_folder(self.path)
        self.summary: dict[str, Any] = {}  # empty while an earlier run's files are still in place
        self._inputs: list[str] = []  # an earlier run's files that this one reads
        try:
            with in_words(self.path):
                self.ledger = open_ledger(self.path)
                self.ledger.tidy()
        except BaseException:
            self.release()
            raise

    @classmethod
    def create(cls, path: Path, scope: Scope, overwrite: bool, settings: Settings) -> "RunFolder":
        folder = cls(path, scope)
        try:
            folder._check_free(overwrite, settings)
        except InputError:
            folder.release()
            raise
        return folder

    @classmethod
    def reopen(cls, path: Path, scope: Scope) -> "RunFolder":
        read_summary(path, scope)
        folder = cls(path, scope)
        folder.summary = read_summary(path, scope)
        return folder

    def has(self, name: str) -> bool:
        return (self.path / name).exists()

    def place(self, name: str) -> Path:
        """The path of one of the files in `names.MARKS`, listed as ours so that it can be written."""
        self.ledger.claim([name], names.MARKS[name])
        return self.path / name

    def save(self, name: str, value: Any, durable: bool = True) -> None:
        """Write one of the archives in `names.MARKS`, with the id that tells it from another run's."""
        run = stored_id(self.path, self.scope) if self.has(MODEL) else run_id(self.summary)
        archive.save(self.place(name), value, durable, run)

    def begin(self, summary: dict[str, Any]) -> None:
        """Become the folder of a new run. An earlier run's results move to previous/ until this one finishes."""
        self.ledger.unhide()
        self.ledger.forget(self._inputs)
        earlier = [name for name in self.ledger.listed() if not name.startswith((f"{COHORT}/", f"{INPUTS}/", PREVIOUS))]
        earlier = [name for name in earlier if name != SUMMARY]
        # An unfinished attempt must not push out the finished run that it was to replace.
        replaced = read_summary(self.path, self.scope) if is_run(self.path) else {}
        if self.has(MODEL) and (replaced.get("status") == "finished" or not self.ledger.listed(PREVIOUS)):
            self._set_aside([name for name in earlier if self.ledger.owns(name)])
        elif self.has(MODEL):
            self._discard_answers(run_id(replaced))
        self.ledger.remove(earlier)
        summary = {"format": FORMAT, "format_version": FORMAT_VERSION} | summary
        write_atomic(self.place(SUMMARY), json_bytes(summary))
        self.summary = summary

    def write(
        self, results: Mapping[str, bytes], summary: dict[str, Any], state: Mapping[str, bytes], whole: bool = False
    ) -> None:
        """Results, then files of `names.MARKS`, then the summary: all of them or, on a full disk, none.

        If `results` are the `whole` of the run's maps and tables, any others that it had are then deleted.
        """
        chosen = {name: free_name(self.ledger, name) for name in results}
        diverted = {
            name: other for name, other in summary.get("written_as", {}).items() if not (whole or name in chosen)
        }
        diverted |= {name: other for name, other in chosen.items() if other != name}
        summary = {key: value for key, value in summary.items() if key != "written_as"}
        if diverted:
            summary["written_as"] = diverted
        stale = set(summary.get("files", ())) - set(chosen.values()) if whole else set()
        # A permutation test's maps hold under any settings, and may have outlived its permutation.npz.
        stale = {name for name in stale if Path(name).name not in names.PERMUTATION_FILES}
        summary["files"] = sorted({*summary.get("files", ()), *chosen.values()} - {PARTIAL} - stale)
        self.ledger.expect({chosen[name]: data for name, data in results.items()})
        files = {self.path / chosen[name]: data for name, data in results.items()}
        files |= {self.place(name): data for name, data in state.items()}
        write_together(files | {self.place(SUMMARY): json_bytes(summary)})
        self.summary = summary
        for name, used in chosen.items():
            drop_other_copies(self.ledger, name, used)
        self.ledger.remove(stale)

    def finish(self) -> None:
        """Delete what only an unfinished run needs, and the answers of the run that this one replaced."""
        self.ledger.remove(names.places(PARTIAL))
        self._discard_previous()

    def discard(self) -> None:
        """Delete all that is ours, and let go of the folder."""
        self._made = True
        try:
            self.ledger.remove(sorted(self.ledger.listed_here(), key=lambda name: name == SUMMARY))
        finally:
            self.release()

    def abandon(self) -> None:
        """Leave no trace of a new run whose inputs were refused, so that the same command can be tried again."""
        if self.summary and not (self.has(MODEL) or self.has(names.COHORT_INDEX) or self.ledger.listed(PREVIOUS)):
            self.ledger.remove(sorted(self.ledger.listed(), key=lambda name: name == SUMMARY))
            self.summary = {}

    def show(self, progress: Progress) -> None:
        """Tell other processes how the run is going. This is a courtesy, so it never fails the run."""
        if not self.summary:
            return
        with suppress(OSError, InputError):
            report = asdict(progress) | {"time": time.time(), "writer": this_writer()}
            write_atomic(self.place(PROGRESS), json_bytes(report), durable=False)
        if progress.status in ("finished", "stopped") and self.has(POSTERIOR):
            with suppress(OSError):
                self.ledger.remove([LIVE])

    def show_posterior(self, posterior: Posterior) -> None:
        with suppress(OSError, InputError):
            self.save(LIVE, posterior, durable=False)

    def release(self) -> None:
        self._lock.release()
        with suppress(OSError):
            if self._made and {path.name for path in self.path.iterdir()} <= {LOCK}:
                (self.path / LOCK).unlink(missing_ok=True)
                self.path.rmdir()

    def _discard_previous(self) -> None:
        """Delete the run in previous/. Its answers go first, since only its summary tells which they are."""
        current = run_id(read_summary(self.path, self.scope))
        for name in self.ledger.listed(PREVIOUS):
            if Path(name).name == SUMMARY:
                with suppress(InputError):
                    if (replaced := run_id(read_summary((self.path / name).parent, self.scope))) != current:
                        self._discard_answers(replaced)
        self.ledger.remove(self.ledger.listed(PREVIOUS))

    def _discard_answers(self, asked_of: str) -> None:
        for answer, (origin, _) in own_answers(self.path, self.scope).items():
            if origin.run_id == asked_of:
                with suppress(InputError):  # another process is at it
                    RunFolder(answer, self.scope).discard()

    def _set_aside(self, earlier: list[str]) -> None:
        """Move a run to previous/, or to previous-2/ if a file of the user's is in the way."""
        self._discard_previous()
        homes = (PREVIOUS if n == 1 else f"{PREVIOUS}-{n}" for n in count(1))
        home = next(home for home in homes if all(self.ledger.is_free(f"{home}/{n}") for n in [*earlier, SUMMARY]))
        self.ledger.claim([f"{home}/{SUMMARY}"], names.MARKS[SUMMARY])
        write_atomic(self.path / home / SUMMARY, (self.path / SUMMARY).read_bytes())
        # The model goes last, so that after a kill the rest is still known as a run that needs --overwrite.
        self.ledger.move({name: f"{home}/{name}" for name in sorted(earlier, key=lambda name: name == MODEL)})

    def _check_free(self, overwrite: bool, settings: Settings) -> None:
        if is_run(self.path):
            try:
                read_summary(self.path, self.scope)
            except InputError as error:
                raise InputError(f"{error} Choose another folder for the results.", "out") from None
        if self.ledger.owns(MODEL) and not overwrite:
            raise InputError(
                f"{self.path} already holds a run. Choose another folder, go on with `sbios resume`, "
                "or replace it with --overwrite.",
                "out",
            )
        if links := self.ledger.links():
            raise InputError(
                f"{self.path / links[0]} has been replaced by a link, and SBIOS deletes nothing that a link leads to. "
                "Remove the link, or choose another folder.",
                "out",
            )
        # People name their own inputs mask and truth, and ours can go beside them. Under a result's name, a
        # stranger's file would pass for this run's.
        stems = names.map_stems(settings)
        stems = [stem for stem in stems if not (stem in ("mask", "truth") and self._expects(stem, settings))]
        needed = [name for name in names.MARKS if name != names.COHORT_INDEX or names.keeps_cohort(settings)]
        needed += [*names.TABLES, *(stem + ending for stem in stems for ending in names.ENDINGS)]
        self._inputs = _named_by(settings, self.path, self.ledger.listed(), self.scope)
        taken = [name for name in needed if not self.ledger.is_free(name)]
        taken += [name for name in ("confounders", "exposures") if (self.path / name).is_file()]
        if taken:
            raise not_ours(self.path, taken)
        if not any(map(self.ledger.is_free, names.SUBJECT_TABLES)):
            both = " and ".join(names.SUBJECT_TABLES)
            raise InputError(f"{self.path} already has {both}, which no SBIOS run wrote. Choose another folder.", "out")
        lost = [self.path / name for name in self._inputs if name in needed]
        for answer in own_answers(self.path, self.scope):
            lost += [answer / name for name in _named_by(settings, answer, open_ledger(answer).listed(), self.scope)]
        if lost:
            raise InputError(
                f"This fit reads {lost[0]}, and would replace it. Copy it, or choose another folder.", "out"
            )

    def _expects(self, stem: str, settings: Settings) -> bool:
        return getattr(settings, stem) is not None or self.ledger.owns(SUMMARY)


def open_ledger(folder: Path) -> Ledger:
    """A run folder's list of our files. One that has none gets it from its summary."""
    ledger = Ledger(folder, "run")
    if is_run(folder) and not ledger.lists(SUMMARY):
        adopt_run(ledger)
    return ledger


def free_name(ledger: Ledger, name: str) -> str:
    """A result's own name or, with a warning, the one beside it if a file of the user's has that."""
    chosen = next(filter(ledger.is_free, names.places(name)), None)
    if chosen is None:
        raise not_ours(ledger.folder, names.places(name))
    if chosen != name and name != names.SUBJECT_TABLES[0]:
        logging.getLogger("sbios").warning(
            "Warning: %s is your own file and was left as it is. This run's is %s.", ledger.folder / name, chosen
        )
    return chosen


def write_result(ledger: Ledger, name: str, data: bytes) -> Path:
    """Add one file to a run, and return where it went."""
    ledger.remove_abandoned()
    chosen = free_name(ledger, name)
    ledger.write({chosen: data})
    drop_other_copies(ledger, name, chosen)
    return ledger.folder / chosen


def drop_other_copies(ledger: Ledger, name: str, used: str) -> None:
    ledger.remove(place for place in names.places(name) if place != used)


def _named_by(settings: Settings, folder: Path, files: list[str], scope: Scope) -> list[str]:
    """Those of a folder's `files` that a setting names as an input."""
    read: set[Path] = set()
    for option, text in settings.paths().items():
        with suppress(OSError):  # it is reported against its own option, once that is read
            read.update(path.parent.resolve() / path.name for path in option_files(option, text, scope))
    home = folder.resolve()
    named = [name for name in files if home / name in read]
    return [name for name in named if not name.startswith(f"{INPUTS}/")]
