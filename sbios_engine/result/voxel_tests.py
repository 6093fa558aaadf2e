"""Each voxel's own test: a t, or for several exposures an F."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from sbios_engine.estimate.joint import Whitened, f_test
from sbios_engine.estimate.scores import benjamini_hochberg, t_to_p
from sbios_engine.estimate.voxelwise import Contrast
from sbios_engine.model import Model

Estimate = Literal["plain", "adjusted", "reported"]


@dataclass(frozen=True, eq=False)
class VoxelTest:
    t: np.ndarray  # (exposures, p) along directions with independent noise
    df: np.ndarray  # (p,)
    side: int
    robust: bool
    known_p: np.ndarray | None = None  # in place of Student's, if that was corrected for skew

    @cached_property
    def size(self) -> np.ndarray:
        """|t|, or its length."""
        return np.linalg.norm(self.t, axis=0)

    @cached_property
    def p(self) -> np.ndarray:
        if self.known_p is not None:
            return self.known_p
        if len(self.t) > 1:
            return f_test(self.t, self.df, self.robust)[1]
        return special.stdtr(self.df, -self.side * self.t[0]) if self.side else t_to_p(self.t[0], self.df)

    @cached_property
    def q(self) -> np.ndarray:
        return benjamini_hochberg(self.p)


# They are kept with the model, to outlive each snapshot of a live run.
_known: WeakKeyDictionary[Model, dict[tuple[Estimate, tuple[int, ...]], VoxelTest]] = WeakKeyDictionary()


def voxel_test(model: Model, estimate: Estimate, exposures: tuple[int, ...]) -> VoxelTest:
    if estimate == "reported" and not any(one.local for one in model.inferences):
        estimate = "adjusted"
    known = _known.setdefault(model, {})
    if (estimate, exposures) not in known:
        known[estimate, exposures] = _test(model, estimate, exposures)
    return known[estimate, exposures]


def _test(model: Model, estimate: Estimate, exposures: tuple[int, ...]) -> VoxelTest:
    fit = {"plain": model.fits.plain, "adjusted": model.adjusted, "reported": model.reported}[estimate]
    inference, robust = model.inferences[model.indicator_of(exposures[0])], model.fits.groups is not None
    known_p = inference.unskewed_p if estimate != "plain" and exposures == inference.exposures else None
    if len(exposures) == 1:
        return VoxelTest(fit.t(exposures[0])[None], fit.df_of(exposures[0]), inference.side, robust, known_p)
    df = fit.df_of(*exposures)
    if robust and not (estimate == "reported" and inference.local):
        df = model.fits.df_of(exposures, weighted=estimate != "plain")
    t = Whitened.of(fit, Contrast(exposures, between_subjects(model, exposures))).t
    return VoxelTest(t, df, 0, robust, known_p)


def between_subjects(model: Model, exposures: tuple[int, ...]) -> np.ndarray:
    """R, such that |R b|² is the sum of squares that these exposures' coefficients b add to the other columns'."""
    lengths = np.sqrt(np.diag(model.fits.gram))
    members = list(exposures)
    corner = np.linalg.inv(model.fits.gram / np.outer(lengths, lengths))[np.ix_(members, members)]
    return np.linalg.cholesky(np.linalg.inv(corner)).T * lengths[members]
