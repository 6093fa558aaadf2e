"""A run's folder: who may write it, and what lies where. See docs/formats.md."""

import os
import shutil
import time
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import pandas as pd

from sbios_engine import archive
from sbios_engine.calibrate.permutation import Permuted
from sbios_engine.errors import InputError
from sbios_engine.estimate.influence import SUBJECT_COLUMNS
from sbios_engine.files import LOCK, json_bytes, lock_folder, read_versioned, table_text, write_atomic
from sbios_engine.folder.migrations import upgrade_model, upgrade_summary
from sbios_engine.folder.snapshot import Progress
from sbios_engine.model import Model
from sbios_engine.posterior.types import Posterior
from sbios_engine.scope import ANYWHERE, Scope
from sbios_engine.settings import Settings

FORMAT, FORMAT_VERSION = "SBIOS run", 2
SUMMARY, PROGRESS, PARTIAL = "summary.json", "progress.json", "PARTIAL.txt"
MODEL, POSTERIOR, LIVE, CHECKPOINT = "model.npz", "posterior.npz", "live.npz", "checkpoint.npz"
PERMUTED = "permutation.npz"
_ENDINGS = (".nii.gz", ".L.func.gii", ".R.func.gii", ".dscalar.nii")
PERMUTATION_FILES = ("cluster_mass.tsv", *(name + ending for name in ("p_voxel", "p_tfce") for ending in _ENDINGS))
COHORT, WORK, PREVIOUS = "cohort", "work", "previous"
# Each subject's weight and influence. The second name serves where the user's own table has the first.
SUBJECT_TABLES = ("subjects.tsv", "subject_weights.tsv")
_MAPS = (
    "pip effect effect_selected effect_sd selected coverage mask mean t q mua_effect adjusted_effect adjusted_se "
    "truth percent_change exceedance"
)
# All that belongs to one run. The summary is last, so a folder that is being cleared is still known as ours.
_OWNED = (
    *(MODEL, CHECKPOINT, POSTERIOR, LIVE, PROGRESS, PARTIAL, WORK, PERMUTED, *PERMUTATION_FILES),
    *(name + ending for name in _MAPS.split() for ending in _ENDINGS),
    *("regions.tsv", "clusters.tsv", "peaks.tsv", "cluster_regions.tsv"),
    *("null_check.tsv", "sensitivity.tsv", "confounders", "exposures", "report.html"),
    SUMMARY,
)


def is_run(folder: Path | str) -> bool:
    return (Path(folder) / SUMMARY).is_file()


def read_summary(folder: Path | str, scope: Scope = ANYWHERE) -> dict[str, Any]:
    """In the current format, whatever the version on disk."""
    return upgrade_summary(read_versioned(scope.check(Path(folder) / SUMMARY), FORMAT, FORMAT_VERSION))


def settings_of(summary: dict[str, Any]) -> Settings:
    options = summary.get("settings")
    if not isinstance(options, dict):
        raise InputError(f"This run's {SUMMARY} is damaged: it has no settings.")
    return Settings(**options)


def read_model(folder: Path, scope: Scope) -> Model:
    model = archive.load(scope.check(folder / MODEL), Model, upgrade_model)
    if (path := scope.check(folder / PERMUTED)).exists():
        model = replace(model, permuted=archive.load_members(path, {"tests": tuple[Permuted, ...]})[0])
    if not model.is_consistent():
        raise InputError(f"{folder / MODEL} is damaged: its arrays do not fit together.")
    return model


def read_subject_table(folder: Path, model: Model, scope: Scope) -> pd.DataFrame:
    """Each subject's weight and influence, by their exact ID, which the file may have had to alter."""
    paths = (scope.check(folder / name) for name in SUBJECT_TABLES)
    if (path := next(filter(_is_subject_table, paths), None)) is None:
        raise InputError(f"This run has no {SUBJECT_TABLES[0]}. Fit it again to get each subject's influence.")
    kinds = dict.fromkeys(SUBJECT_COLUMNS[1:-1], "float") | {"remarks": "object"}
    try:
        table = pd.read_csv(path, sep="\t", usecols=SUBJECT_COLUMNS[1:], dtype=kinds).fillna({"remarks": ""})
        return table.set_axis(pd.Index(model.subjects, name="subject"))
    except ValueError:
        raise InputError(f"{path} has been changed since the run wrote it.") from None


def _is_subject_table(path: Path) -> bool:
    header = ("\t".join(SUBJECT_COLUMNS) + "\n").encode()
    with suppress(OSError), path.open("rb") as file:
        return file.read(len(header)) == header
    return False


class RunFolder:
    """The one writer of a run's folder, from `create` or `reopen` until `release`."""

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

    @classmethod
    def create(cls, path: Path, scope: Scope, overwrite: bool, prepares: bool) -> "RunFolder":
        """`prepares` says that the run will keep its cohort in this folder."""
        folder = cls(path, scope)
        try:
            folder._check_free(overwrite, prepares)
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

    def begin(self, summary: dict[str, Any]) -> None:
        """Become the folder of a new run. An earlier run's results move to previous/ until this one finishes."""
        # An unfinished attempt must not push out the finished run that it was to replace.
        finished = self.has("regions.tsv") and not self.has(PARTIAL)
        keep = self.has(MODEL) and (finished or not self.has(PREVIOUS))
        if keep:
            _remove(self.path / PREVIOUS)
            (self.path / PREVIOUS).mkdir()
            shutil.copy2(self.path / SUMMARY, self.path / PREVIOUS)
        for name in [*filter(self.has, _OWNED[:-1]), *filter(self._wrote_subjects, SUBJECT_TABLES)]:
            if keep:
                (self.path / name).replace(self.path / PREVIOUS / name)
            else:
                _remove(self.path / name)
        summary = {"format": FORMAT, "format_version": FORMAT_VERSION} | summary
        write_atomic(self.path / SUMMARY, json_bytes(summary))
        self.summary = summary

    def write_subjects(self, table: pd.DataFrame) -> None:
        """Under the first of SUBJECT_TABLES that is not a file of the user's."""
        name = next((name for name in SUBJECT_TABLES if not self.has(name) or self._wrote_subjects(name)), None)
        if name is None:
            raise InputError(
                f"{self.path} already has {' and '.join(SUBJECT_TABLES)}, which no SBIOS run wrote. "
                "Choose another folder.",
                "out",
            )
        write_atomic(self.path / name, table_text(table).encode())

    def finish(self) -> None:
        """Delete what only an unfinished run needs."""
        (self.path / PARTIAL).unlink(missing_ok=True)
        if is_run(self.path / PREVIOUS):
            _remove(self.path / PREVIOUS)

    def abandon(self) -> None:
        """Leave no trace of a new run whose inputs were refused, so that the same command can be tried again."""
        if self.summary and not any(map(self.has, (MODEL, PREVIOUS, COHORT))):
            for name in (PROGRESS, WORK, SUMMARY):
                _remove(self.path / name)
            self.summary = {}

    def show(self, progress: Progress) -> None:
        """Tell other processes how the run is going. This is a courtesy, so it never fails the run."""
        with suppress(OSError):
            if self.summary:
                write_atomic(self.path / PROGRESS, json_bytes(asdict(progress) | {"time": time.time()}), durable=False)
            if progress.status in ("finished", "stopped") and self.summary and self.has(POSTERIOR):
                (self.path / LIVE).unlink(missing_ok=True)

    def show_posterior(self, posterior: Posterior) -> None:
        with suppress(OSError):
            archive.save(self.path / LIVE, posterior, durable=False)

    def release(self) -> None:
        self._lock.release()
        with suppress(OSError):
            if self._made and {path.name for path in self.path.iterdir()} <= {LOCK}:
                (self.path / LOCK).unlink(missing_ok=True)
                self.path.rmdir()

    def _wrote_subjects(self, name: str) -> bool:
        return _is_subject_table(self.path / name)

    def _check_free(self, overwrite: bool, prepares: bool) -> None:
        try:
            ours = is_run(self.path) and bool(read_summary(self.path, self.scope))
        except InputError as error:
            raise InputError(f"{error} Choose another folder for the results.", "out") from None
        if not ours and (taken := [name for name in (*_OWNED, PREVIOUS, *[COHORT] * prepares) if self.has(name)]):
            raise InputError(
                f"{self.path} already has {', '.join(taken)}, which no SBIOS run wrote. Choose another folder.", "out"
            )
        if self.has(MODEL) and not overwrite:
            raise InputError(
                f"{self.path} already holds a run. Choose another folder, go on with `sbios resume`, "
                "or replace it with --overwrite.",
                "out",
            )


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
