"""Asking a run a question: where each answer goes, with which settings, and starting it."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from sbios_engine.design.questions import parse_question
from sbios_engine.errors import InputError
from sbios_engine.files import in_words
from sbios_engine.folder.answers import Origin, answer_entry, folder_stem, origin_of, own_answers, run_id
from sbios_engine.folder.names import ANSWERS, MODEL
from sbios_engine.folder.outputs import opening_summary
from sbios_engine.folder.stored import is_run, read_summary, settings_of, stored_id
from sbios_engine.folder.writer import RunFolder
from sbios_engine.infer.rules import require_reachable
from sbios_engine.result.unsampled import without_sampling
from sbios_engine.run.answering import design_of
from sbios_engine.run.handle import RunHandle
from sbios_engine.run.intake import Subjects
from sbios_engine.run.job import Job
from sbios_engine.run.monitor import Monitor, Stopped
from sbios_engine.scope import ANYWHERE, Scope
from sbios_engine.settings import SUMMARY_OPTIONS, Settings

# These are of the run's own exposure.
_NOT_INHERITED: dict[str, Any] = {"truth": None, "change": None, "effect_size": None, "indicator": "separate"}
_WAIT_SECONDS = 0.1
_FROM_ANSWER_TO_RUN = "../.."


@dataclass(frozen=True)
class PlannedAnswer:
    origin: Origin
    folder: Path
    settings: Settings
    overwrite: bool
    stored: str = ""  # the status of this very answer, if it is in its folder already
    new_settings: bool = False  # whether `settings` differ from that stored answer's

    @property
    def ready(self) -> bool:
        return self.stored == "finished" and not self.new_settings

    def launch(self, scope: Scope = ANYWHERE, workers: int | None = None) -> RunHandle:
        """Start it, or go on with it. Its selection is in the handle's snapshot before its posterior is."""
        if self.stored:
            folder = RunFolder.reopen(self.folder, scope)
            return RunHandle(Job(self.settings, folder, workers=workers, new_settings=self.new_settings), resumed=True)
        folder = RunFolder.create(self.folder, scope, self.overwrite, self.settings)
        try:
            with in_words(folder.path):
                folder.begin(opening_summary(self.settings) | answer_entry(self.origin, self.folder))
        except BaseException:
            folder.release()
            raise
        return RunHandle(Job(self.settings, folder, workers=workers))


def asked_run(folder: Path, scope: Scope = ANYWHERE) -> Path:
    """The run that questions put to this folder go to: itself or, for an answer, the one that it was asked of."""
    origin = origin_of(read_summary(folder, scope))
    if origin is None:
        return folder
    run = scope.check(origin.run_folder(folder))
    if run_id(read_summary(run, scope)) != origin.run_id:
        raise InputError(f"{run} has been fitted again since the answer in {folder}. Ask the run itself.", "ask")
    return run


def plan_answers(
    folder: Path | str,
    asked: str,
    *,
    sample: bool = True,
    out: Path | str | None = None,
    overwrite: bool = False,
    scope: Scope = ANYWHERE,
    taken: Collection[Path] = (),
    **options: Any,
) -> list[PlannedAnswer]:
    """One answer, or one for each pair. Nothing is written. `options` are among SUMMARY_OPTIONS.

    `taken` are folders that other plans are about to use.
    """
    if unknown := [name for name in options if name not in SUMMARY_OPTIONS]:
        raise InputError(f"Changing {', '.join(unknown)} needs a new fit.", unknown[0])
    run = asked_run(scope.check(Path(folder).expanduser()), scope)
    summary = read_summary(run, scope)
    questions, fitted = parse_question(asked, design_of(run, scope)), settings_of(summary)
    Subjects.load(run, scope).require_unchanged(run, scope)
    asked = asked.strip() if questions[0].family > 1 else questions[0].text
    full = fitted.replace(**_NOT_INHERITED | options | {"ask": (asked,)})
    if options.keys() & {"alpha", "select"}:
        require_reachable(full)
    if full.offers.published:
        full = without_sampling(full)
    settings = full if sample else without_sampling(full)

    plans: list[PlannedAnswer] = []
    known = own_answers(run, scope)
    for question in questions:
        used = [*taken, *(plan.folder for plan in plans)]
        if out is None:
            origin = Origin(asked, question.text, _FROM_ANSWER_TO_RUN, run_id(summary))
            again = _asked_again(origin, known, settings, full, scope)
            plans.append(again or PlannedAnswer(origin, _free_folder(run, question.text, used), settings, False))
        else:
            home = scope.check(Path(out).expanduser(), "out")
            if len(questions) > 1:
                home = next(path for path in _named(home, question.text) if path not in used)
            if home.resolve() == run.resolve():
                raise InputError("An answer can't replace the run that it is asked of. Choose another folder.", "out")
            plans.append(
                PlannedAnswer(Origin(asked, question.text, str(run), run_id(summary)), home, settings, overwrite)
            )
    return plans


def answer_in_turn(folder: Path, settings: Settings, scope: Scope, workers: int | None, monitor: Monitor) -> None:
    """The questions that a run was given, once it has finished. A stop leaves the run itself finished."""
    if origin_of(read_summary(folder, scope)):
        return
    for plan in (plan for asked in settings.ask for plan in plan_answers(folder, asked, scope=scope)):
        if plan.stored == "finished":  # as it is, even if it has been asked with other options since
            continue
        handle = plan.launch(scope, workers)
        try:
            while (progress := handle.snapshot().progress).active:
                monitor.report(f"{plan.origin.text}: {progress.stage.lower()}", progress.done, progress.total)
                handle.join(_WAIT_SECONDS)
        except Stopped:
            handle.stop()
            handle.join()
            return
        if handle.status == "failed":
            handle.wait()


def _asked_again(
    origin: Origin, known: dict[Path, tuple[Origin, dict[str, Any]]], wanted: Settings, full: Settings, scope: Scope
) -> PlannedAnswer | None:
    """Return the plan that goes on from the stored answer to this question, if there is one. It loses nothing.

    The answer keeps its draws and takes the wanted SUMMARY_OPTIONS, which are `full`'s if it has a posterior.
    """
    for home, (other, summary) in reversed(known.items()):
        among_pairs = other.asked != other.text, origin.asked != origin.text
        if (other.run_id, other.text, among_pairs[0]) != (origin.run_id, origin.text, among_pairs[1]):
            continue
        if not (home / MODEL).exists():
            return PlannedAnswer(origin, home, wanted, overwrite=True)
        stored = settings_of(summary)
        like = full if stored.offers.sampled else wanted
        settings = like
        if like.method == stored.method:
            settings = stored.replace(**{name: getattr(like, name) for name in SUMMARY_OPTIONS})
        # An earlier release's answer, whose model has no id, is never changed. Other options get a folder of their own.
        if settings == stored or stored_id(home, scope):
            return PlannedAnswer(other, home, settings, False, summary["status"], new_settings=settings != stored)
    return None


def _free_folder(run: Path, text: str, used: list[Path]) -> Path:
    if (run / ANSWERS).is_symlink():
        raise InputError(f"{run / ANSWERS} is a link. Remove it, or say where the answer goes with --out.", "out")
    taken = {str(other).lower() for other in used}
    homes = _named(run / ANSWERS, text)
    return next(home for home in homes if not (is_run(home) or home.is_symlink() or str(home).lower() in taken))


def _named(parent: Path, text: str) -> Iterator[Path]:
    stem = folder_stem(text)
    return (parent / (stem if n == 1 else f"{stem}-{n}") for n in count(1))
