"""Simulate a cohort into the workspace and fit it."""

import threading
from pathlib import Path
from typing import Any

from sbios_app.access import Launch
from sbios_app.state.form import applies
from sbios_app.state.registry import Registry, Report, Run
from sbios_engine.settings import Settings
from sbios_engine.simulate.write import simulate, simulation_settings

# Unpaced, the demo is over in seconds.
DEMO_PACE = 40.0
_DEMO_LENGTH = {"warmup": 400, "draws": 1600}

_simulating = threading.Lock()


def start_demo(registry: Registry, launch: Launch, design: str = "demo") -> Run:
    return _start(registry, launch, design, {}, _DEMO_LENGTH, DEMO_PACE)


def start_design(registry: Registry, launch: Launch, design: str, method: str, **options: float | None) -> Run:
    """`options` are those of `simulate`; None leaves one as designed."""
    given = {name: value for name, value in options.items() if value is not None}
    return _start(registry, launch, design, given, {"method": method}, None)


def _start(
    registry: Registry, launch: Launch, design: str, options: dict[str, Any], fit: dict[str, Any], pace: float | None
) -> Run:
    name = "-".join([design, *(f"{option}-{value}" for option, value in options.items())])
    data = launch.scope.check(launch.workspace / "simulated" / name)
    settings = _for_method(simulation_settings(design, data), fit)

    def make_cohort(report: Report) -> None:
        # The table is written last, so a cohort that has one is whole.
        with _simulating:
            if not Path(str(settings.table)).exists():
                simulate(design, data, overwrite=True, report=report, **options)

    folder = registry.free_folder(launch.workspace, "-".join(filter(None, [design, fit.get("method")])))
    return registry.start(settings, folder, launch.scope, pace, make_cohort)


def _for_method(settings: Settings, fit: dict[str, Any]) -> Settings:
    """A design's settings with `fit` applied, less any that the method has no use for."""
    method = fit.get("method", settings.method)
    return Settings(**{name: value for name, value in (settings.changed() | fit).items() if applies(name, method)})
