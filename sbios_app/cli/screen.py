"""`sbios screen`."""

import signal
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sbios_app.cli.options import Out, Overwrite, Scheduler, Workers, given, with_settings
from sbios_app.cli.terminal import bars, say, say_table
from sbios_engine.errors import InputError
from sbios_engine.settings import Settings
from sbios_engine.studies.screen_options import SCREEN_OPTIONS

if TYPE_CHECKING:
    from sbios_engine.studies.screen_folder import Screen

_SHOWN = ["exposure", "n", "whole_brain_p", "q", "selected", "strongest_region", "mean_effect", "mean_effect_se"]
_MOST_ROWS = 20


@with_settings(SCREEN_OPTIONS)
def screen(
    table: Annotated[Path, typer.Argument(help=Settings.model_fields["table"].description, metavar="TABLE")],
    out: Out,
    overwrite: Overwrite = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    **options: Any,
) -> None:
    """Fit many exposures one at a time, such as --exposure "score*", and write a row for each."""
    settings = Settings(table=table, **given(options))
    from sbios_engine.studies.screen import run_screen

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with bars() as report:
        found = run_screen(settings, out, overwrite=overwrite, workers=workers, scheduler=scheduler, report=report)
    _summarise(found)


def _summarise(found: "Screen") -> None:
    from sbios_engine.studies.screen_folder import TABLE, run_of

    table, alpha = found.table, found.settings.alpha
    fitted = table[table["problem"] == ""].sort_values(["whole_brain_p", "selected"], ascending=[True, False])
    say(f"Fitted {len(fitted):,} of {len(table):,} exposures. With q ≤ {alpha:g}: {(fitted['q'] <= alpha).sum():,}.")
    if len(fitted):
        say_table(fitted[_SHOWN].head(_MOST_ROWS))
    for note in found.notes:
        say(f"  {note}")
    for warning in found.warnings:
        say(f"Warning: {warning}")
    for row in found.rows:
        if row.problem:
            say(f"Not fitted, {row.exposure}: {row.problem}")
        if row.warnings:
            say(f"Warning, {row.exposure}: {row.warnings}")
    say(f"Wrote every row to {found.folder / TABLE}")
    with suppress(InputError, IndexError):
        settings, folder = run_of(found, fitted["exposure"].iloc[0])
        say(f"Open the first row as a run, or any other likewise, with:\n  {settings.command(str(folder))}")
        say("An exposure with several columns takes --indicator shared, for the joint test.")
