"""A design that an earlier format stored, which lacks its recipe."""

from dataclasses import replace

import numpy as np

from sbios_engine.design.design import Design, design_with_lone
from sbios_engine.design.variants import OTHER_HALF, take_subjects
from sbios_engine.errors import InputError
from sbios_engine.inputs.tables.table import Table
from sbios_engine.settings import Settings


def described(design: Design, table: Table, settings: Settings) -> Design:
    """`design` with its recipe and its terms' columns, from the table that it was built from."""
    if design.recipe is not None:
        return design
    if settings.permute is not None:
        raise InputError("This run's exposure was shuffled, so it answers no questions. Ask the real run.", "ask")
    # Centres and knots are those of both halves.
    subjects = {*design.subjects, *(subject for subject, why in design.dropped.items() if why == OTHER_HALF)}
    try:
        rebuilt = design_with_lone(table, settings, subjects)
    except InputError as error:
        raise _unlike(str(error)) from None
    position = {subject: row for row, subject in enumerate(rebuilt.subjects)}
    if set(position) != subjects:
        raise _unlike("It gives other subjects.")
    rebuilt = take_subjects(rebuilt, np.array([position[subject] for subject in design.subjects]))
    if rebuilt.terms.names != design.terms.names:
        raise _unlike("It gives other columns.")
    errors = np.abs(rebuilt.matrix - design.matrix + (rebuilt.offsets - design.offsets)).max(axis=0)
    if (differing := errors > 1e-8 * np.abs(design.matrix).max(axis=0)).any():
        raise _unlike(f"It gives other values of {design.terms.names[differing.argmax()]}.")
    return replace(design, recipe=rebuilt.recipe, terms=replace(design.terms, sets=rebuilt.terms.sets))


def _unlike(cause: str) -> InputError:
    return InputError(
        "This run was stored by an earlier version, so a question needs its table, which does not give the design "
        f"that was fitted. Fit it again. {cause}",
        "ask",
    )
