"""Simulate a cohort into the workspace and fit it."""

from functools import partial
from typing import Any

from sbios_app.access import Launch
from sbios_app.state.form import applies
from sbios_app.state.registry import Registry, Run
from sbios_engine.settings import Settings
from sbios_engine.simulate.deferred import plan_simulation, simulate_if_planned

# Iterations a second. Unpaced, these runs are over in seconds.
DEMO_PACE, PAPER_PACE = 40.0, 200.0
_DEMO_LENGTH = {"warmup": 400, "draws": 1600}


def start_demo(registry: Registry, launch: Launch, design: str = "demo") -> Run:
    return _start(registry, launch, design, {}, _DEMO_LENGTH, DEMO_PACE)


def start_paper(registry: Registry, launch: Launch) -> Run:
    """The paper's SGLD with imputation, on its Simulation I."""
    return _start(registry, launch, "pattern-1", {}, {"method": "sbiosimp"}, PAPER_PACE)


def start_design(registry: Registry, launch: Launch, design: str, method: str, **options: float | None) -> Run:
    """`options` are those of `simulate`; None leaves one as designed."""
    given = {name: value for name, value in options.items() if value is not None}
    return _start(registry, launch, design, given, {"method": method}, None)


def _start(
    registry: Registry, launch: Launch, design: str, options: dict[str, Any], fit: dict[str, Any], pace: float | None
) -> Run:
    name = "-".join([design, *(f"{option}-{value}" for option, value in options.items())])
    data = launch.scope.check(launch.workspace / "simulated" / name)
    settings = _for_method(plan_simulation(design, data, options), fit)
    folder = registry.free_folder(launch.workspace, "-".join(filter(None, [design, fit.get("method")])))
    return registry.start(settings, folder, launch.scope, pace, partial(simulate_if_planned, folder, launch.scope))


def _for_method(settings: Settings, fit: dict[str, Any]) -> Settings:
    """A design's settings with `fit` applied, less any that the method has no use for."""
    method = fit.get("method", settings.method)
    return Settings(**{name: value for name, value in (settings.changed() | fit).items() if applies(name, method)})
