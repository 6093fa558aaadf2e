"""Each subject's features, in the place of an image."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.inputs.features.arrays import from_array, from_matlab
from sbios_engine.inputs.features.subject_files import gather, hold_tables
from sbios_engine.inputs.features.tables import FeatureValues, from_files, from_own_columns, from_own_rows, from_sheets
from sbios_engine.inputs.images.files import SEVERAL_MATRICES, Volume
from sbios_engine.inputs.images.patterns import PLACEHOLDER
from sbios_engine.inputs.images.selectors import spellings
from sbios_engine.inputs.images.sources import Pairing, Source, pair_images
from sbios_engine.inputs.tables.cells import DROPPED_IN, counted, some
from sbios_engine.inputs.tables.table import Table, expand_home
from sbios_engine.scope import Scope
from sbios_engine.settings import Settings
from sbios_engine.space.geometry import Geometry


@dataclass(frozen=True, eq=False)
class HeldFeatures:
    """It answers what a `Volume` asks of an image in memory."""

    geometry: Geometry
    values: np.ndarray  # (size,), or a square matrix
    origin: str

    def get_filename(self) -> str:
        return self.origin

    def to_bytes(self) -> bytes:
        return self.values.tobytes()


def pair_subjects(table: Table, settings: Settings, scope: Scope, subjects: Collection[str] | None = None) -> Pairing:
    """Each of `subjects` (by default all) with their features, if those are asked for, or else with their files."""
    if PLACEHOLDER in (settings.features or ""):
        files = by_pattern(table, settings, scope, subjects)
    elif settings.features or table.long_columns:
        return _held(_read(table, settings, scope), table, subjects)
    else:
        files = pair_images(table, settings, scope, subjects)
    if not hold_tables(files.sources, settings):
        return replace(files, sources=tuple(_with_measure(source, settings.measure) for source in files.sources))
    sheet, rows = gather(files.sources, table, settings)
    own = {source.subject: source for source in files.sources}
    held = _held(from_sheets([sheet], [rows], table, settings), table, own)
    return replace(
        held,
        sources=tuple(_with_values(own[source.subject], source.image.image) for source in held.sources),
        dropped=files.dropped | held.dropped,
        notes=files.notes + held.notes,
        warnings=files.warnings + held.warnings,
    )


def by_pattern(table: Table, settings: Settings, scope: Scope, subjects: Collection[str] | None) -> Pairing:
    """Find the files that a pattern in --features names, as those of --images are found."""
    try:
        return pair_images(table, settings.replace(features=None, images=settings.features), scope, subjects)
    except InputError as error:
        field = "features" if error.field == "images" else error.field
        raise InputError(str(error).replace("--images", "--features"), field) from None


def _with_values(source: Source, held: HeldFeatures) -> Source:
    return replace(source, image=Volume(image=replace(held, origin=source.image.name)), read_from=source.files())


def _with_measure(source: Source, measure: str | None) -> Source:
    """Let --measure pick among the matrices of a file that may have several."""
    image = source.image
    if measure and image.variable is None and any(path.suffix.lower() in SEVERAL_MATRICES for path in image.files[:1]):
        return replace(source, image=replace(image, variable=measure))
    return source


def _held(found: FeatureValues, table: Table, subjects: Collection[str] | None) -> Pairing:
    wanted = set(table.subjects if subjects is None else subjects)
    row = {subject: i for i, subject in enumerate(table.subjects)}
    sources, dropped = [], {}
    for subject in filter(wanted.__contains__, table.subjects):
        values = np.asarray(found.values[row[subject]])
        if np.isnan(values).all():
            dropped[subject] = f"no features in {found.origin}"
        else:
            sources.append(Source(subject, Volume(image=HeldFeatures(found.geometry, values, found.origin))))
    if not sources:
        raise InputError(f"No subject that is to be fitted has any features in {found.origin}.", "features")
    notes, warnings = list(found.notes), list(found.warnings)
    if dropped:
        lost = f"{counted(len(dropped), 'subject')} with no features in {found.origin}"
        warnings.append(f"Left out {lost}: {some(dropped, rest=DROPPED_IN)}.")
    return Pairing(tuple(sources), dropped, False, tuple(notes), tuple(warnings))


def feature_files(settings: Settings, scope: Scope) -> list[Path]:
    """Return the file that --features names, or the two."""
    choices = [
        [scope.check(expand_home(name), "features") for name in one] for one in spellings(str(settings.features))
    ]
    return next((paths for paths in choices if paths[0].is_file()), choices[0])


def _read(table: Table, settings: Settings, scope: Scope) -> FeatureValues:
    if "features" not in settings.paths():
        return (from_own_rows if table.long_columns else from_own_columns)(table, settings)
    paths = feature_files(settings, scope)
    if paths[0].suffix.lower() == ".npy" and not paths[1:]:
        return from_array(paths[0], table, settings, scope)
    if paths[0].suffix.lower() == ".mat" and not paths[1:]:
        return from_matlab(paths[0], table, settings, scope)
    return from_files(paths, table, settings)
