"""A table with a row for each subject and node, in which the covariates are repeated down the rows."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from sbios_engine.inputs.tables.cells import some
from sbios_engine.inputs.tables.draft import Draft
from sbios_engine.inputs.tables.feature_columns import in_model
from sbios_engine.inputs.tables.header import ROLE_NAMES, match_column, role_key
from sbios_engine.inputs.tables.visits import RUN_NAMES, SESSION_NAMES
from sbios_engine.inputs.tables.wide import holds_images
from sbios_engine.settings import Settings

TRACT_NAMES = ("tractid", "tract", "tractname", "bundle", "bundleid", "bundlename", "pathway")
NODE_NAMES = ("nodeid", "node", "nodeindex", "position", "point", "segment", "disk")
REGION_NAMES = ("region", "regionname", "roi", "parcel", "structname", "structure", "label", "feature")
SIDE_NAMES = ("hemi", "hemisphere", "side")


def row_for_each_subject(draft: Draft, positions: dict[str, int], settings: Settings) -> Draft | None:
    """The subjects' table within a long one whose own values are to be fitted; None for any other."""
    columns = {name: draft.columns[i] for name, i in positions.items()}
    if not (places := _place_columns(draft, columns, settings)):
        return None
    ids = [name for key in ROLE_NAMES["subject_column"] for name in columns if role_key(name) == key]
    subject = match_column(settings.subject_column, list(columns)) if settings.subject_column else next(iter(ids), None)
    if subject is None:
        return None
    own = [name for name in columns if role_key(name) in SESSION_NAMES + RUN_NAMES or in_model(name, settings)]
    owner = pd.MultiIndex.from_arrays([columns[name] for name in (subject, *own)]).factorize()[0]
    first = np.unique(owner, return_index=True)[1]
    cells = {name: np.array(columns[name], object) for name in columns}
    steady = {name: texts[first].tolist() for name, texts in cells.items() if (texts == texts[first[owner]]).all()}
    if all(name in steady for name in places):
        return None
    kept = [name for name in steady if name not in places]
    note = f"The table is long. These columns are alike at every {' and '.join(places)}, and are kept: {some(kept)}."
    return replace(
        draft,
        header=kept,
        columns=[steady[name] for name in kept],
        places=[draft.places[row] for row in first],
        notes=[*draft.notes, note],
        levels={i: draft.levels[positions[name]] for i, name in enumerate(kept) if positions[name] in draft.levels},
        index=None,
    )


def _place_columns(draft: Draft, columns: dict[str, list[str]], settings: Settings) -> list[str]:
    """Those that say which feature a row is of, if the options ask for values that the table itself holds."""
    path, names = settings.paths().get("features"), list(columns)
    if not settings.features and (settings.images or any(map(holds_images, columns.values()))):
        return []
    if match_column(settings.measure or "", names) or (path and Path(path).resolve() == Path(draft.name).resolve()):
        keys: tuple[str, ...] = TRACT_NAMES + NODE_NAMES + REGION_NAMES
    elif not path and match_column(settings.features or "", names):
        keys = NODE_NAMES
    else:
        return []
    return [name for name in names if role_key(name) in keys and not in_model(name, settings)]
