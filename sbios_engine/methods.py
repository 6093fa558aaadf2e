"""The registry: what each method offers. Nothing else tests a method's name.

It lies below `settings`, and imports no numerical library, so that `sbios --help` is instant.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

FORMAT_VERSION = 4  # of a run's folder. It rises with any change to what is stored, or to the method

Rule = Literal["calibrated", "spatial", "pip", "morris", "match-mua", "fdr", "tfce"]
NoiseModel = Literal["fitted", "total", "local", "plain"]


@dataclass(frozen=True)
class Method:
    title: str  # in a menu
    family: str | None  # the folder under samplers/ that draws it; None if nothing is drawn
    rules: tuple[Rule, ...]  # the selection rules that it accepts
    rule: Rule  # the default among them
    chains: int = 4
    warmup: int = 300
    draws: int = 500
    noise_models: tuple[NoiseModel, ...] = ("plain",)  # the default first
    learns_prior: bool = False  # by default, π comes from the data
    goes_on: bool = False  # by default, it draws until the maps are stable
    published: bool = False  # one of the paper's samplers, which go back to the subjects' images as they run
    subsamples: bool = False  # β moves by SGLD
    imputes: bool = False
    iteration_seconds: float = 0.0  # a voxel and chain, on two cores

    @property
    def sampled(self) -> bool:
        return self.family is not None


_POSTERIOR_RULES: tuple[Rule, ...] = ("calibrated", "spatial", "pip", "morris", "match-mua", "tfce")
_PAPER = Method("", "published", _POSTERIOR_RULES, "calibrated", 2, 4000, 1000, published=True, iteration_seconds=3e-8)

METHODS = {
    "collapsed": Method(
        "Collapsed (default, fast)",
        "collapsed",
        _POSTERIOR_RULES,
        "calibrated",
        noise_models=("fitted", "total", "local", "plain"),
        learns_prior=True,
        goes_on=True,
        iteration_seconds=1e-8,
    ),
    "sbiosimp": replace(_PAPER, title="SBIOSimp (paper, imputes)", subsamples=True, imputes=True),
    "sbios0": replace(_PAPER, title="SBIOS0 (paper, zero fill)", subsamples=True),
    "bios": replace(_PAPER, title="BIOS (paper, Gibbs)", iteration_seconds=8e-7),
    "mua": Method(
        "MUA (voxelwise least squares)",
        None,
        ("fdr", "calibrated", "tfce"),
        "fdr",
        noise_models=("plain", "fitted", "total", "local"),
    ),
}
DEFAULT_METHOD = "collapsed"


def methods_where(test: Callable[[Method], bool]) -> tuple[str, ...]:
    return tuple(name for name, method in METHODS.items() if test(method))
