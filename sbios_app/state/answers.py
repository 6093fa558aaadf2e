"""Questions put to a run: what can be asked, what has been, and the turns that the answers of pairs(...) take."""

import threading
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from sbios_app.state.registry import Registry, Report, Run
from sbios_engine.design.questions import askable
from sbios_engine.errors import RunError, SbiosError, listing
from sbios_engine.folder.answers import Origin, answers_in, origin_of, run_id
from sbios_engine.folder.stored import is_run, read_summary, settings_of
from sbios_engine.run.answering import design_of
from sbios_engine.run.asking import PlannedAnswer, asked_run, plan_answers
from sbios_engine.run.handle import RunHandle
from sbios_engine.scope import Scope
from sbios_engine.settings import Settings

_asking = threading.Lock()  # two tabs must not plan different answers into one folder


@dataclass(frozen=True)
class Family:
    """A run and its answers."""

    run: Path
    identity: str
    offers: dict[str, list[str]]  # as `askable` gives them; empty until the run has a model
    answers: dict[Path, str]  # each one's question, and what it selects
    doing: str  # how far its pairs have got
    failures: str  # of its pairs


def family_of(folder: Path, last: Family | None, registry: Registry, scope: Scope) -> Family:
    """That of a run, or of one of its answers."""
    run = asked_run(folder, scope)
    identity = run_id(read_summary(run, scope))
    offers = last.offers if last and (last.run, last.identity) == (run, identity) else {}
    if not offers:
        with suppress(SbiosError):  # a typed question is told the reason
            offers = askable(design_of(run, scope))
    found = [(home, *about) for home, about in answers_in(run, scope).items() if about[0].run_id == identity]
    # Pairs come last and by name, since one that starts again to sample would otherwise change its place.
    found.sort(key=lambda one: (one[1].asked, one[1].text) if one[1].asked != one[1].text else ())
    answers = {home.resolve(): _title(origin, summary) for home, origin, summary in found}
    tasks = [task for (asked_of, _), task in registry.queues.items() if asked_of == run]
    doing = " ".join(task.doing for task in tasks if task.running)
    return Family(run, identity, offers, answers, doing, " ".join(task.error for task in tasks if task.error))


def _title(origin: Origin, summary: dict[str, Any]) -> str:
    question = origin.text if origin.asked == origin.text else f"Pair {origin.text}"
    return f"{question} · {summary['selection']['voxels']:,} selected" if "selection" in summary else question


def ask(folder: Path, question: str, registry: Registry, scope: Scope) -> Run:
    """Start an answer, or find it. Of several, the first is returned and the others' selections follow in turn."""
    with _asking:
        run, plans = asked_run(folder, scope), plan_answers(folder, question, scope=scope)
        if len(plans) == 1:
            return registry.answer(plans[0], scope)
        selections = plan_answers(run, question, sample=False, scope=scope)
        pairs = _Pairs(run, selections, plans[0].settings.offers.sampled, registry, scope)
        first = pairs.start(0)
        registry.queue((run, question), partial(pairs.finish, first))
        return first


def sample_in_turn(shown: Run, registry: Registry, scope: Scope) -> None:
    """Sample the pair that a tab shows, once all selections are made and no other answer of its run is sampling."""
    if shown.folder not in registry.unsampled:
        return
    with _asking:
        siblings = [run for run in registry.known() if run.folder.parent == shown.folder.parent]
        if any(task.running for task in registry.queues.values()) or any(run.handle for run in siblings):
            return
        registry.unsampled.discard(shown.folder)
        if shown.snapshot().progress.status == "finished" and (origin := origin_at(shown.folder, scope)):
            for plan in plan_answers(shown.folder, origin.asked, scope=scope):
                if plan.origin.text == origin.text:
                    registry.answer(plan, scope, shown.snapshot().model)


def origin_at(folder: Path, scope: Scope) -> Origin | None:
    return origin_of(read_summary(folder, scope))


def settings_to_refit(folder: Path, own: Settings, scope: Scope) -> Settings:
    """A run's `own` settings or, for an answer, those that fit its run and then ask its question."""
    if (run := asked_run(folder, scope)) == folder:
        return own
    return settings_of(read_summary(run, scope)).replace(ask=own.ask)


@dataclass
class _Pairs:
    """The selections of one question's answers."""

    run: Path
    plans: list[PlannedAnswer]
    sampled: bool  # whether each is to have a posterior, once it is looked at
    registry: Registry
    scope: Scope

    def start(self, number: int) -> Run:
        plan = self.plans[number]
        if is_run(plan.folder) and not plan.stored:  # another question may have taken its folder meanwhile
            self.plans = plan_answers(self.run, plan.origin.asked, sample=False, scope=self.scope)
        answer = self.registry.answer(self.plans[number], self.scope)
        if self.sampled and not self.plans[number].settings.offers.sampled:
            self.registry.unsampled.add(answer.folder)
        return answer

    def finish(self, first: Run, report: Report) -> None:
        """Stopping one stops those after it. One that fails does not."""
        failures, total = [], len(self.plans)
        for done in range(total):
            report("Pairs answered", done, total)
            with _asking:
                source = (self.start(done) if done else first).source
            if not isinstance(source, RunHandle):
                continue
            source.join()
            if source.status == "stopped":
                break
            if source.status == "failed":
                failures.append(f"{self.plans[done].origin.text}: {source.snapshot().progress.error}")
        if failures:
            raise RunError(f"{len(failures)} of {total} pairs have no answer:{listing(failures)}")
