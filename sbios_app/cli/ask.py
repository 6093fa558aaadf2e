"""`sbios ask`."""

import shlex
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sbios_app.cli.options import Overwrite, RunFolder, Workers, given, with_settings
from sbios_app.cli.terminal import say, watch
from sbios_engine.errors import InputError, listing
from sbios_engine.scope import ANYWHERE
from sbios_engine.settings import SUMMARY_OPTIONS

if TYPE_CHECKING:
    from sbios_engine.result.result import Result


@with_settings(SUMMARY_OPTIONS)
def ask(
    folder: RunFolder,
    questions: Annotated[
        list[str] | None, typer.Argument(help="With none, list what can be asked.", metavar="[QUESTION...]")
    ] = None,
    out: Annotated[Path | None, typer.Option(help="For one question. Default: DIR/answers/.", metavar="DIR")] = None,
    sampling: Annotated[bool, typer.Option(help="Draw the answer's posterior too.")] = True,
    overwrite: Overwrite = False,
    workers: Workers = None,
    **options: Any,
) -> None:
    """Ask a fitted model about a term, a contrast, pairs of levels or a slope, with no refit."""
    from sbios_engine import open_run
    from sbios_engine.design.questions import askable
    from sbios_engine.run.answering import design_of
    from sbios_engine.run.asking import PlannedAnswer, asked_run, plan_answers

    if not questions:
        for heading, texts in askable(design_of(asked_run(folder), ANYWHERE)).items():
            say(f"{heading}:{listing(map(shlex.quote, texts))}")
        return
    if out is not None and len(questions) > 1:
        raise InputError("--out takes one question. Without it, each answer gets a folder under answers/.", "out")
    # Every question is read before any is answered, so that a slip in the last costs nothing.
    plans: list[PlannedAnswer] = []
    for text in questions:
        taken = [plan.folder for plan in plans]
        new = plan_answers(folder, text, sample=sampling, out=out, overwrite=overwrite, taken=taken, **given(options))
        plans += [plan for plan in new if plan.origin not in [earlier.origin for earlier in plans]]
    for plan in plans:
        if plan.ready:
            tell(open_run(plan.folder), str(plan.folder))
        else:
            watch(partial(plan.launch, workers=workers), tell)


def tell(answer: "Result", folder: str) -> None:
    from sbios_engine.result.sentences import describe_voxelwise
    from sbios_engine.result.sizes import describe_mean

    say(f"{answer.exposure_name}\n  {answer.finding}")
    say(f"  {answer.worded(describe_voxelwise(answer))}")
    if answer.selected.any() and (mean := describe_mean(answer)):
        say(f"  {mean}")
    if answer.sampled:
        say(f"  {answer.verdict.headline}. {answer.verdict.advice}")
    for warning in answer.warnings:
        say(f"  Warning: {warning}")
    if answer.partial:
        say(f"  PARTIAL: it was stopped early. Finish it with: sbios resume {shlex.quote(folder)}")
    say(f"  Its maps are in {folder}\n")
