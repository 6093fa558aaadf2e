"""Screens: starting one, and opening a row as a run."""

from pathlib import Path

from sbios_app.state.registry import Registry, Run
from sbios_engine.folder.stored import is_run
from sbios_engine.scope import Scope
from sbios_engine.settings import Settings
from sbios_engine.studies.screen import run_screen
from sbios_engine.studies.screen_folder import Screen, run_of


def start_screen(settings: Settings, folder: Path, registry: Registry, scope: Scope) -> Path:
    """Returns its folder, by which `registry.screens` knows it. What is wrong with it is its task's error."""
    folder = scope.check(folder, "out").resolve()
    registry.screen(folder, lambda report: run_screen(settings, folder, scope=scope, report=report))
    return folder


def open_row(screen: Screen, exposure: str, registry: Registry, scope: Scope) -> Run:
    """It is fitted the first time."""
    settings, folder = run_of(screen, exposure, scope)
    return registry.open(folder, scope) if is_run(folder) else registry.start(settings, folder, scope)
