"""Arrays and DataFrames that a Python user gives, as the files that the readers take."""

import io
from typing import Any

import numpy as np
import pandas as pd

from sbios_engine.errors import InputError
from sbios_engine.inputs.features.sheet import BY_ROW
from sbios_engine.inputs.tables.header import ROLE_NAMES, role_key


def from_list(option: str, given: Any) -> Any:
    """Columns' names as text, each subject's values as one array, and the nodes' networks or names as a table."""
    flat = isinstance(given, np.ndarray | pd.Series) and given.ndim == 1 and option == "labels"
    if not (flat or isinstance(given, list | tuple | pd.Index)):
        return given
    if option == "labels":
        return pd.DataFrame({"name" if len(set(given)) == len(given) else "network": list(given)}).assign(
            index=range(1, len(given) + 1)
        )
    if all(isinstance(name, str) for name in given):
        return ",".join(f"`{name}`" if "," in name else name for name in given)
    if any(isinstance(one, pd.DataFrame | pd.Series) for one in given) or len(set(map(np.shape, given))) > 1:
        raise InputError("A list of features needs a plain array for each subject, all of one shape.", option)
    return np.array(given)


def as_file(option: str, data: np.ndarray | pd.DataFrame | pd.Series, table: pd.DataFrame | None) -> tuple[bytes, str]:
    """(content, ending). `table` is the subjects', if that is in memory too."""
    if isinstance(data, np.ndarray):
        if data.dtype.kind not in "fiub":
            raise InputError(
                f"The array that is given as {option} holds {data.dtype}, where numbers are needed.", option
            )
        buffer = io.BytesIO()
        np.save(buffer, np.ma.filled(data.astype(np.float32, copy=False), np.nan))
        return buffer.getvalue(), ".npy"
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    if isinstance(frame.columns, pd.MultiIndex):  # as pivoting on tract and node gives
        frame = frame.set_axis(["_".join(map(str, name)).strip("_") for name in frame.columns], axis="columns")
    if option == "features":
        frame = _with_ids(frame, table)
    elif option != "labels":  # a map, as `Result.image` gives it
        frame = frame.rename_axis("name").reset_index()
    return frame.to_csv(sep="\t", index=False, lineterminator="\n").encode(), ".tsv"


def _with_ids(frame: pd.DataFrame, table: pd.DataFrame | None) -> pd.DataFrame:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        return frame.reset_index()
    if any(role_key(str(name)) in ROLE_NAMES["subject_column"] for name in frame.columns):
        return frame
    index, rows = frame.index, np.arange(1, len(frame) + 1)
    if table is not None and not index.equals(table.index):
        if table.index.is_unique and len(index) == len(table) and set(index) == set(table.index):
            rows = table.index.get_indexer(index) + 1  # as pandas itself would align them
        elif index.dtype.kind in "iu":
            raise _no_ids()
        else:
            return frame.rename_axis("subject").reset_index()
    elif table is None and index.dtype.kind not in "iu":
        return frame.rename_axis("subject").reset_index()
    elif table is None and not index.equals(pd.RangeIndex(len(frame))):
        raise _no_ids()
    return pd.concat([pd.Series(rows, name=BY_ROW), frame.reset_index(drop=True)], axis="columns")


def _no_ids() -> InputError:
    return InputError(
        "The features have no IDs, and their index is not the table's. Give them a column 'subject' or, if they are in "
        "the order of the table's rows, pass their `to_numpy()`.",
        "features",
    )
