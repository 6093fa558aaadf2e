"""Progress bars, plain printing, and turning Ctrl-C and SIGTERM into an orderly stop."""

import codecs
import io
import re
import signal
import sys
import time
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import typer
from rich import progress
from rich.console import Console

from sbios_app.wording import BOUNDED_P

if TYPE_CHECKING:
    import pandas as pd

    from sbios_engine.pool import Report
    from sbios_engine.result.result import Result
    from sbios_engine.run.handle import RunHandle

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_IN_ASCII = {"−": "-", "–": "-", "≤": "<=", "≥": ">=", "×": "x", "·": "*", "±": "+/-", "²": "^2", "³": "^3", "…": "..."}


def spell_out_unencodable() -> None:
    """Make standard output and error write 'beta' for β, and so on, where their encoding lacks the character."""
    codecs.register_error("sbios", _spelt_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="sbios")


def _spelt_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    greek = re.fullmatch(r"GREEK \w+ LETTER (\w+)", unicodedata.name(character, ""))
    return greek[1].lower() if greek else _IN_ASCII.get(character, "?"), error.start + 1


def say(text: str = "", error: bool = False) -> None:
    """Print text that may hold users' names, with no markup and no control codes."""
    print(_CONTROL.sub("?", text), file=sys.stderr if error else sys.stdout, flush=True)


def say_table(table: "pd.DataFrame") -> None:
    from sbios_engine.infer.whole_brain import LEAST_P

    def p_cell(p: float) -> str:
        return f"≤{LEAST_P:g}" if p == LEAST_P else f"{p:.3g}"

    bounded = dict.fromkeys(BOUNDED_P, p_cell)
    say(table.to_string(index=False, na_rep="", float_format=lambda value: f"{value:.3g}", formatters=bounded))


@contextmanager
def bars() -> Iterator["Report"]:
    """A bar for each stage, on standard error. A log file gets a line for each stage."""
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
    )
    console = Console(stderr=True)
    with progress.Progress(*columns, console=console, refresh_per_second=4, transient=True) as display:
        current: dict[str, progress.TaskID] = {}

        def report(stage: str, done: int, total: int) -> None:
            if stage not in current:
                for task in current.values():
                    display.remove_task(task)
                current.clear()
                current[stage] = display.add_task(stage, total=total or None, completed=done)
                if not console.is_terminal:
                    console.print(f"{stage}...", markup=False, highlight=False)
            display.update(current[stage], completed=done, total=total or None)

        yield report


@contextmanager
def on_signal(action: Callable[[], None]) -> Iterator[list[int]]:
    """Call `action` at the first Ctrl-C or SIGTERM, whose number joins the list. A second one ends the process."""
    received: list[int] = []

    def handle(number: int, _: object) -> None:
        received.append(number)
        signal.signal(number, signal.SIG_DFL)
        action()

    earlier = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield received
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def watch(begin: Callable[[], "RunHandle"], summarise: Callable[["Result", str], None]) -> None:
    """Show a run's progress to its end, its finding as soon as there is one, and then its summary."""
    with on_signal(lambda: None) as received, bars() as report:
        handle, told = begin(), False
        while (state := handle.snapshot().progress).active:
            if not told and (early := handle.snapshot().early):
                say("\n".join([*early.findings, "The posterior follows.\n"]), error=True)
                told = True
            if received:
                handle.stop()
            report("Stopping" if received else state.stage, state.done, state.total)
            time.sleep(0.05)
    if state.status == "stopped" and handle.snapshot().result is None:
        say(f"Stopped before any draw. Go on with: sbios resume {handle.folder}", error=True)
    else:
        summarise(handle.wait(), str(handle.folder))
    if state.status == "stopped":
        raise typer.Exit(128 + received[0])
