"""Going on with a run of an earlier release, which means fitting it again by today's method.

Old draws are never pooled with new ones. The old results move to a folder of their own, and become the user's.
"""

import os
from itertools import count
from typing import Any

from sbios_engine.files import write_atomic
from sbios_engine.folder import names
from sbios_engine.folder.outputs import opening_summary
from sbios_engine.folder.writer import RunFolder
from sbios_engine.model import Model
from sbios_engine.pool import Pool, Report
from sbios_engine.run.build import Builder, Built
from sbios_engine.run.given import GivenMaps
from sbios_engine.run.intake import Subjects
from sbios_engine.settings import Settings

_NOT_RESULTS = (names.COHORT, names.INPUTS, names.WORK, names.SUMMARY, names.PROGRESS, names.LIVE, names.CHECKPOINT)


def with_more_draws(settings: Settings, summary: dict[str, Any], more: int | None, from_drawn: bool) -> Settings:
    """Return the settings that take, from the start, as many draws as the run would have had with `more`."""
    if not more:
        return settings
    drawn = int(summary.get("sampling", {}).get("draws", 0))
    draws = more + (drawn if from_drawn or summary["status"] == "finished" else max(drawn, settings.n_draws))
    return settings.replace(draws=draws, max_draws=max(settings.max_draws, draws))


def build_again(
    earlier: Model, folder: RunFolder, settings: Settings, pool: Pool, report: Report
) -> tuple[Builder, Built, Subjects]:
    """Fit the stored design to the stored cohort. The folder changes only once that has succeeded."""
    earlier.terms.require_shareable()
    subjects = Subjects.load(folder.path, folder.scope)
    builder = Builder(subjects.design, settings, GivenMaps.of_model(earlier, settings), pool, report, earlier.question)
    built = builder.from_cohort(subjects.open_cohort(folder.path, folder.scope))
    home = _keep_results(folder)
    # The run keeps its identity, so that its answers stay its own.
    same = {name: folder.summary[name] for name in ("id", "started", "answer") if name in folder.summary}
    folder.begin(opening_summary(settings) | {"id": str(same["started"])} | same)
    said = (
        "An earlier release began this run. It has been fitted again by today's method, with none of the old draws, "
        f"so its finding may differ. The old results are in its folder {home}."
    )
    return builder, built.warning_of([said]), subjects


def _keep_results(folder: RunFolder) -> str:
    """Move the results to a folder that opens as a run, and return its name. SBIOS never removes that folder."""
    ledger = folder.ledger
    homes = (names.EARLIER if n == 1 else f"{names.EARLIER}-{n}" for n in count(1))
    home = next(home for home in homes if not os.path.lexists(folder.path / home))
    results = [name for name in ledger.listed() if not name.startswith((*_NOT_RESULTS, names.PREVIOUS))]
    # The run opens from these three, so they go last.
    results.sort(key=lambda name: name in (names.PERMUTED, names.POSTERIOR, names.MODEL))
    moves = {name: f"{home}/{name}" for name in results if ledger.owns(name)}
    (folder.path / home).mkdir()
    write_atomic(folder.path / home / names.SUMMARY, (folder.path / names.SUMMARY).read_bytes())
    ledger.move(moves)
    ledger.forget(moves.values())
    return home
