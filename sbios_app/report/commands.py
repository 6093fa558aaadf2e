"""The commands that make a result again."""

import shlex
from pathlib import Path

from sbios_engine.folder.answers import origin_of
from sbios_engine.folder.names import ANSWERS
from sbios_engine.folder.stored import read_summary, settings_of
from sbios_engine.result.result import Result
from sbios_engine.run.permuting import FEWEST_PERMUTATIONS
from sbios_engine.scope import Scope
from sbios_engine.settings import SUMMARY_OPTIONS
from sbios_engine.typed import as_text, flag


def commands(result: Result, folder: Path, scope: Scope) -> list[str]:
    """The fit as it was saved, its permutation test, and the report if its options are not the fit's."""
    summary = read_summary(folder, scope)
    saved, home = settings_of(summary), f"DIR/{ANSWERS}/{folder.name}" if origin_of(summary) else "DIR"
    lines = [saved.command(), *permutation_command(result, home)]
    options = []
    for name in SUMMARY_OPTIONS:
        if (value := getattr(result.settings, name)) not in (None, getattr(saved, name)):
            options += [flag(name), as_text(value)]
    return [*lines, shlex.join(["sbios", "report", home, *options])] if options else lines


def permutation_command(result: Result, folder: str) -> list[str]:
    """Empty if there has been no test."""
    if not result.model.permuted:
        return []
    count = max(FEWEST_PERMUTATIONS, *(test.permutations for test in result.model.permuted))
    return [shlex.join(["sbios", "permutation-test", folder, "--permutations", str(count)])]
