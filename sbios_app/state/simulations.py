"""Simulate a cohort into the workspace and fit it."""

from functools import partial
from typing import Any

from sbios_app.access import Launch
from sbios_app.state.form import applies
from sbios_app.state.registry import Registry, Run
from sbios_engine.settings import SUMMARY_OPTIONS, Settings
from sbios_engine.simulate.deferred import plan_simulation, simulate_if_planned
from sbios_engine.simulate.write import simulation_settings

# Iterations a second. Unpaced, these runs are over in seconds.
DEMO_PACE, PAPER_PACE = 40.0, 200.0
_DEMO_LENGTH = {"warmup": 400, "draws": 1600}
_SIMULATED, _PAPER_DESIGN = "simulated", "pattern-1"
# The start and the three chains are those of the paper's analysis of real data: from θ = 1, a chain still drifts when
# its 5,000 iterations end. This start needs less warm-up, which leaves more of the 5,000 to be kept.
_PAPER_FIT = {"method": "sbiosimp", "variant": "authors", "start": "mua", "chains": 3, "warmup": 2000, "draws": 300}


def start_demo(registry: Registry, launch: Launch, design: str = "demo") -> Run:
    return _start(registry, launch, design, {}, _DEMO_LENGTH, DEMO_PACE)


def start_paper(registry: Registry, launch: Launch) -> Run:
    """The paper's SGLD with imputation, as its authors programmed it, on its Simulation I."""
    return _start(registry, launch, _PAPER_DESIGN, {}, _PAPER_FIT, PAPER_PACE)


def is_papers_run(settings: Settings, launch: Launch) -> bool:
    """Whether these are the cohort and the fit of `start_paper`, under any rule, seed and number of draws."""
    papers = _for_method(simulation_settings(_PAPER_DESIGN, launch.workspace / _SIMULATED / _PAPER_DESIGN), _PAPER_FIT)
    free = {*SUMMARY_OPTIONS, "seed", "warmup", "draws"}
    return settings.model_dump(exclude=free) == papers.model_dump(exclude=free)


def start_design(registry: Registry, launch: Launch, design: str, method: str, **options: float | None) -> Run:
    """`options` are those of `simulate`; None leaves one as designed."""
    given = {name: value for name, value in options.items() if value is not None}
    return _start(registry, launch, design, given, {"method": method}, None)


def _start(
    registry: Registry, launch: Launch, design: str, options: dict[str, Any], fit: dict[str, Any], pace: float | None
) -> Run:
    name = "-".join([design, *(f"{option}-{value}" for option, value in options.items())])
    data = launch.scope.check(launch.workspace / _SIMULATED / name)
    settings = _for_method(plan_simulation(design, data, options), fit)
    folder = registry.free_folder(launch.workspace, "-".join(filter(None, [design, fit.get("method")])))
    return registry.start(settings, folder, launch.scope, pace, partial(simulate_if_planned, folder, launch.scope))


def _for_method(settings: Settings, fit: dict[str, Any]) -> Settings:
    """A design's settings with `fit` applied, less any that the method has no use for."""
    method = fit.get("method", settings.method)
    return Settings(**{name: value for name, value in (settings.changed() | fit).items() if applies(name, method)})
