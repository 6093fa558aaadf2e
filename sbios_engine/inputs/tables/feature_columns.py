"""Which columns of the subjects' table --features picks."""

import re
from collections.abc import Sequence

from sbios_engine.errors import InputError
from sbios_engine.inputs.tables.cells import fold, some
from sbios_engine.inputs.tables.header import ROLE_NAMES, match_column, matching_columns, role_key
from sbios_engine.inputs.tables.visits import RUN_NAMES, SESSION_NAMES
from sbios_engine.settings import Settings
from sbios_engine.typed import split_names

_ROLES = {*ROLE_NAMES["subject_column"], *ROLE_NAMES["image_column"], *SESSION_NAMES, *RUN_NAMES}


def feature_columns(columns: Sequence[str], settings: Settings, notes: list[str]) -> list[str]:
    """In the table's order, less those that the model uses."""
    text, matched = str(settings.features), set()
    for pattern in [text] if match_column(text, columns) else split_names(text):
        if not (own := matching_columns(pattern, columns)):
            raise InputError(
                f"--features {pattern} is no file, and matches no column. The table has: {some(columns, 30)}.",
                "features",
            )
        matched.update(own)
    used = [name for name in columns if name in matched and (role_key(name) in _ROLES or in_model(name, settings))]
    if used:
        notes.append(f"These columns match --features, but are IDs or in the model, so are not features: {some(used)}.")
    if picked := [name for name in columns if name in matched and name not in used]:
        return picked
    raise InputError(f"--features {text} matches only columns that the model uses.", "features")


def in_model(column: str, settings: Settings) -> bool:
    """Whether a term, --groups or --subject-column mentions it."""
    typed = [*settings.exposure, *settings.confounders, settings.groups or "", settings.subject_column or ""]
    model, name = fold(",".join(typed)), fold(column)
    return name in model and re.search(rf"(?<![\w.-]){re.escape(name)}(?![\w.-])", model) is not None
