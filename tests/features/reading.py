"""Features as the readers give them, with no fit."""

import numpy as np
import pandas as pd

from sbios_engine import Settings
from sbios_engine.inputs.readers.registry import reader_of
from sbios_engine.inputs.survey import survey
from sbios_engine.inputs.tables.table import read_table


def read(table, **options):
    """(a row for each subject and a column for each feature, all that the user is told, the survey)"""
    settings = Settings(**options)
    subjects = read_table(table, settings)
    found = survey(subjects, settings)
    sources, grid = found.pairing.sources, found.grid
    values = [row.copy() for row, _ in reader_of(grid).whole_images(sources, found.zeros_missing, False)]
    frame = pd.DataFrame(values, [source.subject for source in sources], grid.places(np.arange(grid.size))["feature"])
    return frame, " ".join([*subjects.notes, *found.pairing.notes, *found.pairing.warnings]), found


def written(folder, name, text):
    (folder / name).write_text(text, encoding="utf-8")
    return str(folder / name)
