"""Loading the parts of a run's folder, in today's form whatever their format. See docs/formats.md."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sbios_engine import archive
from sbios_engine.design.design import Design
from sbios_engine.errors import InputError
from sbios_engine.estimate.estimates import Estimates, Noise
from sbios_engine.estimate.influence import SUBJECT_COLUMNS
from sbios_engine.files import read_versioned
from sbios_engine.folder.migrations import made_shareable, upgrade_loaded, upgrade_model, upgrade_summary
from sbios_engine.folder.names import (
    DESIGN,
    ESTIMATES,
    FIELDS,
    FORMAT,
    FORMAT_VERSION,
    MODEL,
    PERMUTED,
    PRIVATE,
    SUBJECT_TABLES,
    SUMMARY,
    places,
)
from sbios_engine.folder.private import Private
from sbios_engine.infer.noise_fields import N_FIELDS
from sbios_engine.infer.permutation import Permuted
from sbios_engine.ledger import Ledger, bears
from sbios_engine.model import Model
from sbios_engine.scope import ANYWHERE, Scope
from sbios_engine.settings import Settings

SUBJECT_HEADER = "\t".join(SUBJECT_COLUMNS)  # those on local damage may follow


def is_run(folder: Path | str) -> bool:
    return (Path(folder) / SUMMARY).is_file()


def read_summary(folder: Path | str, scope: Scope = ANYWHERE) -> dict[str, Any]:
    """In the current format, whatever the version on disk."""
    return upgrade_summary(read_versioned(scope.check(Path(folder) / SUMMARY), FORMAT, FORMAT_VERSION))


def settings_of(summary: dict[str, Any]) -> Settings:
    options = summary.get("settings")
    if not isinstance(options, dict):
        raise InputError(f"This run's {SUMMARY} is damaged: it has no settings.")
    # A summary lists every option, and not only those that were given.
    return Settings(**Settings(**options).changed())


def read_model(folder: Path, scope: Scope) -> Model:
    model = archive.load(scope.check(folder / MODEL), Model, upgrade_model)
    if not _describes(read_summary(folder, scope), model):
        raise archive.foreign_part(folder / MODEL)
    if (path := scope.check(folder / PERMUTED)).exists():
        archive.require_part_of(model.run_id, path)
        model = replace(model, permuted=archive.load_members(path, {"tests": tuple[Permuted, ...]})[0])
    if not model.is_consistent():
        raise InputError(f"{folder / MODEL} is damaged: its arrays do not fit together.")
    model = upgrade_loaded(model)
    if not model.run_id:  # of format 3 or earlier
        return made_shareable(model, _stored_design(folder, scope))
    # Whatever goes back to the subjects needs the withheld maps, and must not be given their stand-ins.
    if (path := scope.check(folder / PRIVATE)).exists() or (model.terms.withheld and (folder / DESIGN).exists()):
        archive.require_part_of(model.run_id, path)
        model = archive.load(path, Private).put_into(model)
    return model


def _stored_design(folder: Path, scope: Scope) -> Design | None:
    """A run opens without its design, so one that is gone or damaged is no error here."""
    with suppress(InputError):
        return archive.load_members(scope.check(folder / DESIGN), {"design": Design})[0]
    return None


def _describes(summary: dict[str, Any], model: Model) -> bool:
    """A model of an earlier format has no id, and is held to the design that the summary gives."""
    if model.run_id:
        return model.run_id == summary.get("id")
    return tuple(summary.get("design", model.terms.names)) == model.terms.names


def stored_id(folder: Path, scope: Scope) -> str:
    """Return the `run_id` of the folder's model, without loading the model."""
    return archive.run_of(scope.check(folder / MODEL))


def require_current(model: Model, folder: Path, scope: Scope) -> None:
    """Refuse a model that was read from a folder that now holds another."""
    if (folder / MODEL).exists() and stored_id(folder, scope) != model.run_id:
        raise InputError(f"{folder} has been fitted again since this result was read. Open it again.")


def read_estimates(folder: Path, model: Model, scope: Scope) -> Estimates | None:
    """None for a run that did not keep them, or was shared without its work/."""
    path = scope.check(folder / ESTIMATES)
    if not path.exists():
        return None
    archive.require_part_of(model.run_id, path)
    noise = archive.load(path, Noise)
    if any(maps.ndim != 2 or maps.shape[1] != len(model.space.voxels) for maps in noise.null_maps):
        raise InputError(f"{path} does not belong to this run's model.")
    return Estimates(model.fits, noise)


def with_noise_fields(model: Model, folder: Path, scope: Scope) -> Model:
    """Return `model` with the fields that the default sampler needs in order to go on."""
    if not (path := scope.check(folder / FIELDS)).exists():
        raise InputError(f"More draws need the subjects' own noise, and {folder} has no {FIELDS}.")
    archive.require_part_of(model.run_id, path)
    (fields,) = archive.load_members(path, {"fields": tuple[np.ndarray, ...]})
    expected = [((N_FIELDS, len(model.space.voxels)), np.int8, True)] * len(model.inferences)
    if [(one.shape, one.dtype, one.flags.c_contiguous) for one in fields] != expected:
        raise InputError(f"{path} does not belong to this run's model.")
    return replace(model, noise_fields=fields)


def find_table(folder: Path, name: str, header: str, scope: Scope) -> Path | None:
    """Where this run wrote the table `name`, if it is still as written. A run with no list is taken at its header."""
    ledger = Ledger(folder, "run")
    for place in places(name):
        path = scope.check(folder / place)
        written = ledger.owns(place) or not ledger.lists(SUMMARY)
        if written and path.is_file() and bears(path, header):
            return path
    return None


def read_subject_table(folder: Path, model: Model, scope: Scope) -> pd.DataFrame:
    """Each subject's weight and influence, by their exact ID, which the file may have had to alter."""
    if (path := find_table(folder, SUBJECT_TABLES[0], SUBJECT_HEADER, scope)) is None:
        raise InputError(
            f"This run has no {SUBJECT_TABLES[0]}, or it has been changed since the run wrote it. "
            "Fit it again to get each subject's influence."
        )
    kinds = dict.fromkeys(SUBJECT_COLUMNS[1:-1], "float") | {"remarks": "object"}
    try:
        table = pd.read_csv(path, sep="\t", usecols=SUBJECT_COLUMNS[1:], dtype=kinds).fillna({"remarks": ""})
        return table.set_axis(pd.Index(model.subjects, name="subject"))
    except ValueError:
        raise InputError(f"{path} has been changed since the run wrote it.") from None
