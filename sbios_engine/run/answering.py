"""Building an answer's model from the run that it was asked of."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from sbios_engine.design.design import Design
from sbios_engine.design.earlier import described
from sbios_engine.design.questions import parse_question, reparametrised
from sbios_engine.errors import InputError
from sbios_engine.estimate.rewritten import can_rewrite, rewritten
from sbios_engine.folder.answers import Origin, run_id
from sbios_engine.folder.names import MODEL
from sbios_engine.folder.stored import read_estimates, read_model, read_subject_table, read_summary, settings_of
from sbios_engine.model import Model
from sbios_engine.pool import Pool, Report
from sbios_engine.run.build import Builder, Built
from sbios_engine.run.given import GivenMaps
from sbios_engine.run.intake import Subjects
from sbios_engine.scope import Scope
from sbios_engine.settings import Settings


def design_of(run: Path, scope: Scope) -> Design:
    """A run's design, ready for questions. One of an earlier format is read from its cohort's table again."""
    if not (run / MODEL).exists():
        raise InputError(f"{run} has no fitted model to ask yet. Wait for it, or finish it with `sbios resume`.", "ask")
    subjects = Subjects.load(run, scope)
    if subjects.design.recipe is not None:
        return subjects.design
    return described(subjects.design, subjects.open_cohort(run, scope).table, settings_of(read_summary(run, scope)))


def build_answer(
    origin: Origin, folder: Path, settings: Settings, pool: Pool, report: Report, scope: Scope
) -> tuple[Builder, Built, Subjects]:
    report("Opening the run", 0, 0)
    run = scope.check(origin.run_folder(folder))
    summary = read_summary(run, scope)
    if run_id(summary) != origin.run_id:
        raise InputError(f"{run} has been fitted again since this question was asked. Ask it again.", "ask")
    model = read_model(run, scope)
    subjects, design = Subjects.of(model, run, scope), design_of(run, scope)
    subjects.require_unchanged(run, scope)
    question = next((one for one in parse_question(origin.asked, design) if one.text == origin.text), None)
    if question is None:
        raise InputError(f"'{origin.text}' is not among the questions of '{origin.asked}'. Ask it again.", "ask")
    design, change = reparametrised(design, question)
    builder = Builder(design, settings, GivenMaps.of_model(model, settings), pool, report, question)

    estimates = None if model.is_earlier else read_estimates(run, model, scope)
    if estimates and can_rewrite(estimates, question.matrix):
        images = partial(subjects.open_cohort, run, scope)
        built = builder.from_estimates(rewritten(estimates, design, change), model, _remarks(run, model, scope), images)
    else:
        built = builder.from_cohort(subjects.open_cohort(run, scope))
    said = []
    if (fitted := settings_of(summary)).offers.published:
        said.append(
            f"The run was fitted by {fitted.method}, but this answer is least squares (mua), with no posterior."
        )
    if model.is_earlier:
        said.append("An earlier release fitted the run. This answer is by today's method, so the two may differ.")
    return builder, built.warning_of(said), replace(subjects, design=design, cohort=str(run / subjects.cohort))


def _remarks(run: Path, model: Model, scope: Scope) -> dict[str, str]:
    with suppress(InputError):
        return read_subject_table(run, model, scope)["remarks"].to_dict()
    return {}
