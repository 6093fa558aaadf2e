"""The same model written another way, so that chosen sums of its coefficients become its exposures."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from sbios_engine.design.design import Design
from sbios_engine.design.terms import TermColumns, Terms

_PREFERENCE = 20.0  # how much more weight an interaction needs than a main effect, to be the column that is replaced


def with_exposures(
    design: Design, rows: np.ndarray, term: str, names: tuple[str, ...], meanings: tuple[str, ...]
) -> tuple[Design, np.ndarray]:
    """(the design, T such that its coefficients are T @ the old ones).

    `rows` (q, k) are independent, and are the intercept alone or give it no weight. They replace q columns. Every other
    column keeps its coefficient, and so its name; and its values too, if the rows give it no weight.
    """
    recipe, terms, (q, k) = design.require_recipe(), design.terms, rows.shape
    replaced = _replaced(design, rows)
    kept = sorted((j for j in range(k) if j not in replaced), key=lambda j: terms.names[j] == "intercept")
    change = np.vstack([rows, np.eye(k)[kept]])
    lengths = np.linalg.norm(design.matrix[:, replaced], axis=0)
    corner = np.linalg.inv(rows[:, replaced] / lengths) / lengths[:, None]
    inverse = np.zeros((k, k))
    inverse[replaced] = np.hstack([corner, -corner @ rows[:, kept]])
    inverse[kept, np.arange(q, k)] = 1
    # Column by column, so that equal rows stay exactly equal: that tells whether an exposure varies within a group.
    matrix = np.column_stack([sum(design.matrix[:, i] * own[i] for i in np.flatnonzero(own)) for own in inverse.T])

    moved = {old: new for new, old in enumerate(kept, q)}
    left = [TermColumns(one.name, tuple(moved[j] for j in one.columns if j in moved)) for one in terms.sets]
    sets = (TermColumns(term, tuple(range(q))), *(one for one in left if one.columns))
    others = tuple(f"{terms.names[j]} (the rest)" if terms.names[j] in names else terms.names[j] for j in kept)
    profiles = {name: (values, means @ inverse) for name, (values, means) in terms.profiles.items() if name in names}
    written = replace(
        design,
        matrix=matrix,
        terms=Terms(names + others, q, meanings, profiles, sets, sites=terms.sites),
        offsets=design.offsets @ inverse,
        recipe=replace(recipe, mixing=inverse if recipe.mixing is None else recipe.mixing @ inverse),
    )
    return written, change


def _replaced(design: Design, rows: np.ndarray) -> list[int]:
    """The columns that the rows weigh most, in standard units, which keeps the new design well conditioned."""
    scaled = rows / np.linalg.norm(design.matrix, axis=0)
    scaled /= np.linalg.norm(scaled, axis=1, keepdims=True)
    orders = np.array([min(name.count(":"), 2) for name in design.terms.names])
    pivots = linalg.qr(scaled / _PREFERENCE**orders, mode="r", pivoting=True)[1]
    return sorted(pivots[: len(rows)].tolist())
