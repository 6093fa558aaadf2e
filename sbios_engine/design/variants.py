"""Designs altered for a check: half of the subjects, or an exposure that can have no effect."""

from dataclasses import replace

import numpy as np

from sbios_engine.design.design import Design
from sbios_engine.design.disclosure import lone_subjects
from sbios_engine.design.terms import TermColumns, Terms
from sbios_engine.errors import InputError
from sbios_engine.settings import Settings

_HALVES, _SHUFFLE = 40, 41  # random streams
OTHER_HALF = "in the other half"


def take_subjects(design: Design, rows: np.ndarray) -> Design:
    """The design of these rows, centred again."""
    matrix = design.matrix[rows]
    shift = np.where(np.array(design.terms.names) == "intercept", 0, matrix.mean(axis=0))
    profiles = {name: (values, means - shift) for name, (values, means) in design.terms.profiles.items()}
    return replace(
        design,
        matrix=matrix - shift,
        offsets=design.offsets + shift,
        terms=replace(design.terms, profiles=profiles),
        subjects=tuple(design.subjects[row] for row in rows),
        groups=None if design.groups is None else np.unique(design.groups[rows], return_inverse=True)[1],
        recipe=design.recipe and design.recipe.take(rows),
        divisors=None if design.divisors is None else design.divisors[rows],
    )


def apply_checks(design: Design, settings: Settings) -> Design:
    if settings.half is not None:
        design = half(design, settings.half, settings.seed)
        if len(lone_subjects(design.matrix, np.eye(design.terms.n_exposures, len(design.offsets)))):
            raise InputError("This half has a level of one subject, whose image its maps would give back.", "half")
    return design if settings.permute is None else shuffled(design, settings.permute)


def half(design: Design, which: int, seed: int) -> Design:
    """A group is never split."""
    units = design.units
    halves = np.array_split(np.random.default_rng([seed, _HALVES]).permutation(units.max() + 1), 2)
    kept = np.isin(units, halves[which - 1])
    dropped = {design.subjects[row]: OTHER_HALF for row in np.flatnonzero(~kept)}
    part = take_subjects(replace(design, dropped=design.dropped | dropped), np.flatnonzero(kept))
    n, k = part.matrix.shape
    if n < k + 3 or np.linalg.matrix_rank(part.matrix / np.abs(design.matrix).max(axis=0)) < k:
        raise InputError(f"Half of the subjects ({n}) are too few, or too alike, for the design's {k} columns.", "half")
    return part


def shuffled(design: Design, seed: int) -> Design:
    """Permute the exposures between subjects. A mean can't be permuted, so it becomes a random split in two.

    Groups exchange their mean exposures, and what varies within a group has its sign flipped or not, as a whole.
    """
    rng, terms, units = np.random.default_rng([seed, _SHUFFLE]), design.terms, design.units
    order = rng.permutation(units.max() + 1)
    if not terms.one_sample:
        matrix = design.matrix.copy()
        own = matrix[:, : terms.n_exposures]
        means = np.column_stack([np.bincount(units, column) / np.bincount(units) for column in own.T])
        own[:] = means[order[units]] + (own - means[units]) * rng.choice([-1, 1], (len(order), 1))[units]
        own -= own.mean(axis=0)
        return replace(design, matrix=matrix, terms=replace(terms, profiles={}), recipe=None)
    group = order[units] % 2
    sets = (TermColumns("random group", (0,)), *terms.sets[1:], TermColumns("intercept", (len(terms.names),)))
    return replace(
        design,
        matrix=np.column_stack([group - group.mean(), design.matrix[:, 1:], design.matrix[:, 0]]),
        offsets=np.array([group.mean(), *design.offsets[1:], 0.0]),
        terms=Terms(("random group", *terms.names[1:], "intercept"), 1, ("between two random groups",), {}, sets),
        recipe=None,
    )
