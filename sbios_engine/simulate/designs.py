"""The simulated cohorts by name, with their defaults and limits."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from sbios_engine.errors import InputError
from sbios_engine.simulate import cortex, demo, four_regions, patterns
from sbios_engine.simulate.simulation import Simulation

SURFACE = "surface"
_MOST_SUBJECTS = 200_000


@dataclass(frozen=True)
class _Design:
    description: str
    make: Callable[..., Simulation]
    defaults: dict[str, float]
    options: dict[str, Any]


_PATTERN_DEFAULTS = {"subjects": 3000, "noise": 1.0, "observed": 0.5, "size": 90}
_DESIGNS = {
    "demo": _Design(
        "300 brains at 3 mm with an age effect of both signs, smooth noise and realistic dropout.",
        demo.demo,
        {"subjects": 300, "noise": 25.0, "size": 3},
        demo.OPTIONS,
    ),
    SURFACE: _Design(
        "200 cortices on fsaverage5, whose thickness changes with age in four places.",
        cortex.cortex,
        {"subjects": 200, "noise": 0.18},
        cortex.OPTIONS,
    ),
    "pattern-1": _Design(
        "The paper's 90 × 90 disc, with pixels missing at the corners and in a ring of the signal.",
        partial(patterns.pattern, 1),
        _PATTERN_DEFAULTS,
        patterns.OPTIONS,
    ),
    "pattern-2": _Design(
        "The paper's 90 × 90 disc, with pixels missing only outside the signal.",
        partial(patterns.pattern, 2),
        _PATTERN_DEFAULTS,
        patterns.OPTIONS,
    ),
    "whole-brain": _Design(
        "The paper's smooth effect across four regions (of AAL, not Harvard-Oxford): 10,000 brains at 2 mm.",
        four_regions.whole_brain,
        {"subjects": 10_000, "noise": 1.0, "size": 2},
        four_regions.WHOLE_BRAIN_OPTIONS,
    ),
    "low-resolution": _Design(
        "The same four regions at 4 mm, fitted with one Hermite kernel for the whole brain.",
        four_regions.low_resolution,
        {"subjects": 10_000, "noise": 1.0, "size": 4},
        four_regions.LOW_RESOLUTION_OPTIONS,
    ),
}
DESIGNS = {name: design.description for name, design in _DESIGNS.items()}


def make_design(
    name: str,
    *,
    subjects: int | None = None,
    seed: int = 0,
    noise: float | None = None,
    observed: float | None = None,
    size: float | None = None,
) -> Simulation:
    """One of DESIGNS; None takes the design's own value.

    `noise` is σ_Y, or for the demo the sd between subjects. `observed` is the patterns' observed proportion.
    `size` is the patterns' side in pixels, and otherwise the voxel size in mm.
    """
    options = checked_options(name, subjects=subjects, seed=seed, noise=noise, observed=observed, size=size)
    return _named(name).make(**options)


def checked_options(name: str, seed: int = 0, **given: float | None) -> dict[str, Any]:
    """The options of `make_design`, with the design's own in place of those that are absent or None."""
    design = _named(name)
    chosen = design.defaults | {key: value for key, value in given.items() if value is not None}
    is_pattern = "observed" in design.defaults

    _require(seed >= 0, "seed", "must not be negative")
    _require(chosen["subjects"] in range(1, _MOST_SUBJECTS + 1), "subjects", f"must be from 1 to {_MOST_SUBJECTS:,}")
    _require(0 < chosen["noise"] <= 1e6, "noise", "must be above 0 and at most a million")
    if is_pattern:
        _require(0 < chosen["observed"] <= 1, "observed", "must be above 0 and at most 1")
        _require(chosen["size"] in range(12, 181, 3), "size", "is the side in pixels: a multiple of 3, from 12 to 180")
        chosen["size"] = int(chosen["size"])
    else:
        own = f"applies to pattern-1 and pattern-2. {name} has masks of its own"
        _require("observed" not in chosen, "observed", own)
        _require(name != SURFACE or "size" not in chosen, "size", "does not apply to a surface")
        _require(1 <= chosen.get("size", 1) <= 12, "size", "is the voxel size: from 1 to 12 mm")
    return chosen | {"seed": seed, "subjects": int(chosen["subjects"]), "noise": float(chosen["noise"])}


def design_options(name: str) -> dict[str, Any]:
    """`Simulation.options`, without making the simulation. They hold for every size."""
    return dict(_named(name).options)


def _named(name: str) -> _Design:
    if name not in _DESIGNS:
        raise InputError(f"There is no design called {name!r}. Choose from {', '.join(DESIGNS)}.", "design")
    return _DESIGNS[name]


def _require(condition: bool, field: str, rule: str) -> None:
    if not condition:
        raise InputError(f"--{field} {rule}.", field)
