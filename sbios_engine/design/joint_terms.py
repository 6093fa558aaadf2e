"""The exposures of a run that have several columns, each of which is also tested as one."""

from contextlib import suppress

import numpy as np

from sbios_engine.design.design import Design
from sbios_engine.design.questions import Question, parse_question
from sbios_engine.design.terms import TermColumns
from sbios_engine.errors import InputError


def joint_terms(design: Design) -> dict[tuple[int, ...], Question]:
    """By their columns."""
    terms = design.terms
    several = [one for one in terms.sets if len(one.columns) > 1 and max(one.columns) < terms.n_exposures]
    return {one.columns: _question(design, one) for one in several}


def _question(design: Design, term: TermColumns) -> Question:
    terms, columns = design.terms, list(term.columns)
    claim, condition = f"the images are associated with {term.name}", terms.condition(columns[0])
    with suppress(InputError):
        (asked,) = parse_question(term.name, design)
        # Within an interaction, the question of this name averages over what these columns hold at one value.
        if not np.delete(asked.matrix, columns, axis=1).any():
            claim, condition = asked.claim, ""
    return Question(
        text=term.name,
        matrix=np.eye(len(terms.names))[columns],
        names=tuple(terms.names[column] for column in columns),
        meanings=tuple(terms.meanings[column] for column in columns),
        side=0,
        joint=True,
        is_difference=False,
        claim=f"{claim} (where {condition})" if condition else claim,
    )


def is_difference(design: Design, exposure: int) -> bool:
    """Whether a column's coefficient is a mean, or a difference of means."""
    values = np.unique((design.matrix[:, exposure] + design.offsets[exposure]).round(9))
    return bool(len(values) == 1 or (len(values) == 2 and np.isclose(values[1] - values[0], 1)))
