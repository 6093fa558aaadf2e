"""A cohort that is simulated as its run begins. Its folder holds the recipe, so a run that is cut short can go on."""

import threading
from pathlib import Path
from typing import Any

from sbios_engine.errors import InputError
from sbios_engine.files import in_words, json_bytes, read_versioned
from sbios_engine.folder.names import MODEL
from sbios_engine.folder.stored import read_summary, settings_of
from sbios_engine.ledger import Ledger
from sbios_engine.pool import Report
from sbios_engine.scope import Scope
from sbios_engine.settings import Settings
from sbios_engine.simulate.designs import checked_options
from sbios_engine.simulate.write import simulate, simulation_settings

_RECIPE, _FORMAT = "simulation.json", "SBIOS simulation"
_simulating = threading.Lock()


def plan_simulation(design: str, out: Path, options: dict[str, Any]) -> Settings:
    """Write only the recipe, and return the Settings that will fit the cohort. `options` are those of `simulate`."""
    checked_options(design, **options)
    recipe = {"format": _FORMAT, "format_version": 1, "design": design, "options": options}
    if not (out / _RECIPE).exists():
        with in_words(out):
            Ledger(out, "exports").write({_RECIPE: json_bytes(recipe)})
    return simulation_settings(design, out)


def simulate_if_planned(run: Path | str, scope: Scope, report: Report) -> None:
    """Make the cohort of the run in this folder, if only its recipe is there."""
    run = Path(run).expanduser()
    named = settings_of(read_summary(run, scope)).table
    if named is None or (run / MODEL).exists() or not scope.allows(Path(named).parent):
        return
    table = Path(named)
    # The table is written last, so a cohort that has one is whole.
    if table.exists() or not (table.parent / _RECIPE).is_file():
        return
    with _simulating:
        if table.exists():
            return
        if not Ledger(table.parent, "exports").owns(_RECIPE):
            raise InputError(f"{table} is missing, and {_RECIPE} beside it is not as SBIOS wrote it.", "table")
        recipe = read_versioned(table.parent / _RECIPE, _FORMAT, 1)
        simulate(recipe["design"], table.parent, overwrite=True, report=report, **recipe["options"])
