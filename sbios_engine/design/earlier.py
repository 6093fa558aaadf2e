"""A design that an earlier format stored, which may lack its recipe, and whose words held single subjects' values."""

import re
from dataclasses import replace

import numpy as np

from sbios_engine.design.design import Design, design_with_lone
from sbios_engine.design.terms import Terms
from sbios_engine.design.variants import OTHER_HALF, take_subjects
from sbios_engine.errors import InputError
from sbios_engine.inputs.tables.table import Table
from sbios_engine.settings import Settings

_VALUE = r"(?:\d{4}-\d\d-\d\d(?: [\d:]{8})?|-?\d[\d.]*(?:e[+-]\d+)?)"
_SPLINE_COLUMN = re.compile(r"spline\(`?(.+?)`?(?:, \d+)?\)\[(\d+)\]")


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


def redacted(remarks: tuple[str, ...]) -> tuple[str, ...]:
    """Return notes or warnings without the first and last dates, and the outlying values, that format 3 quoted."""
    texts = []
    for text in remarks:
        text = re.sub(rf"(?<=in days since ){_VALUE}\. The last, .*", "the earliest.", text)
        if "has values far from the rest" in text:
            text = re.sub(rf" \({_VALUE}\)(?=[,.]| and )", "", text)
        texts.append(text)
    return tuple(texts)


def redacted_terms(terms: Terms) -> Terms:
    """Return `terms` with meanings that number a spline's knots, whose values format 3 quoted."""
    meanings = []
    for name, text in zip(terms.exposures, terms.meanings, strict=True):
        for column, knot in _SPLINE_COLUMN.findall(name):
            quoted = rf"(?<=for {re.escape(column)} ){_VALUE} against {_VALUE}"
            text = re.sub(quoted, f"at knot {knot} against its lowest", text)
        meanings.append(re.sub(rf"(?<=against the curve at )([^,]+?) {_VALUE}(?=,|$)", r"an inner \1", text))
    return replace(terms, meanings=tuple(meanings))
