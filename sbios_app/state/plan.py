"""What a form's settings would do, found before any long work."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from sbios_app.figures.layers import Painting, paint
from sbios_app.figures.scene import Scene
from sbios_app.figures.surfaces import scene_on
from sbios_engine.design.design import Design, build_design
from sbios_engine.errors import SbiosError
from sbios_engine.inputs.features.covariates import read_subjects
from sbios_engine.inputs.images.files import Volume
from sbios_engine.inputs.preview import Preview, preview
from sbios_engine.inputs.tables.columns import Column, describe_columns
from sbios_engine.inputs.tables.relatives import likely_groups
from sbios_engine.inputs.tables.table import Table
from sbios_engine.scope import Scope
from sbios_engine.settings import Settings, group_of
from sbios_engine.store.cohort import Cohort, is_cohort
from sbios_engine.store.options import require_agreement
from sbios_engine.studies.screen_exposures import expand

_SHOWN_DESIGN_COLUMNS = 12


@dataclass(frozen=True, eq=False)
class TablePlan:
    """A table and its design. `error` says why there is no design, if an exposure was chosen."""

    table: Table
    prepared: bool  # whether it is a prepared cohort's
    columns: list[Column]
    absent: dict[str, str]  # why a prepared cohort has no image of a subject in its table
    repeated: list[str]  # the columns that could be --groups
    design: Design | None = None
    error: SbiosError | None = None
    screened: tuple[str, ...] = ()  # the exposures of a screen, which has no one design


@dataclass(frozen=True, eq=False)
class ImagePlan:
    preview: Preview
    scene: Scene
    paintings: tuple[Painting, Painting]  # coverage, and the intersection mask
    partly_seen: int | None  # a place in the scene where the two differ, if they do


def plan_table(settings: Settings, scope: Scope, screening: bool = False) -> TablePlan:
    path = scope.check(Path(str(settings.table)), "table")
    cohort = Cohort.open(path, scope) if is_cohort(path) else None
    table = cohort.table if cohort else read_subjects(path, settings, scope)
    repeated = list(dict.fromkeys([*filter(None, [table.person_column]), *likely_groups(table, table.subjects)]))
    absent = cohort.absent if cohort else {}
    plan = TablePlan(table, cohort is not None, describe_columns(table, settings), absent, repeated)
    if not settings.exposure:
        return plan
    try:
        if cohort:
            require_agreement(cohort, table, settings, scope)
        if screening:
            return replace(plan, screened=tuple(expand(settings.exposure, table.covariates)))
        return replace(plan, design=build_design(table, settings, cohort.subjects if cohort else None))
    except SbiosError as error:
        return replace(plan, error=error)


def image_options(settings: Settings) -> dict[str, object]:
    """The settings that `plan_images` depends on."""
    return {name: value for name, value in settings if name == "table" or group_of(name) in ("Inputs", "Regions")}


def plan_images(table: Table, settings: Settings, scope: Scope) -> ImagePlan:
    """Reads a sample of the images."""
    seen = preview(table, settings, scope)
    atlas = seen.survey.atlas
    voxels = np.flatnonzero((seen.coverage > 0) & (atlas.labels > 0))
    coverage = seen.coverage.ravel()[voxels]
    scene = scene_on(seen.survey.grid, voxels, atlas.in_mni, seen.mean.ravel()[voxels])
    n = len(seen.survey.pairing.sources)
    rows = "images" if table.person_column else "subjects"
    sample = f"all {n:,} {rows}" if seen.n_read == n else f"a sample of {seen.n_read:,} {rows}"
    analysed = f"share observed in {sample}, where over {settings.min_coverage:g}"
    common = f"the {seen.n_intersection:,} {seen.survey.grid.nouns[1]} observed in every one of them"
    paintings = (
        paint(coverage, coverage > settings.min_coverage, "probability", "Coverage", analysed),
        paint((coverage >= 1).astype(np.float32), None, "binary", "Intersection mask", common),
    )
    partly = np.flatnonzero((coverage > settings.min_coverage) & (coverage < 0.9))
    return ImagePlan(seen, scene, paintings, _most_central(seen.survey.grid.to_mm(voxels), partly))


def _most_central(points: np.ndarray, among: np.ndarray) -> int | None:
    """Planes through a voxel at the top of the brain would show almost nothing."""
    return int(among[np.linalg.norm(points[among] - points.mean(axis=0), axis=1).argmin()]) if len(among) else None


def subject_rows(plan: TablePlan, images: ImagePlan | None) -> pd.DataFrame:
    """A row per subject: its files, why it is dropped if it is, and its design row under 'design:<name>'."""
    rows = pd.DataFrame({"subject": plan.table.cells.index}, index=plan.table.cells.index)
    dropped = plan.absent | (plan.design.dropped if plan.design else {})
    if images:
        pairing = images.preview.survey.pairing
        dropped = pairing.dropped | dropped
        rows["image"] = _shortened({source.subject: _name(source.image) for source in pairing.sources})
        if pairing.has_masks:
            rows["mask"] = _shortened(
                {source.subject: _name(source.mask) if source.mask else "" for source in pairing.sources}
            )
    if dropped:
        rows["dropped"] = pd.Series(dropped)
    if plan.design:
        values = plan.design.matrix + plan.design.offsets
        values[np.abs(values) < 1e-12 * np.abs(plan.design.offsets)] = 0  # what rounding leaves of a 0
        for name, column in list(zip(plan.design.terms.names, values.T, strict=True))[:_SHOWN_DESIGN_COLUMNS]:
            rows[f"design:{name}"] = pd.Series(column, index=plan.design.subjects)
    return rows


def _name(volume: Volume) -> str:
    first, *others = (part.name for part in volume.parts)
    return ", ".join([first, *(Path(name).name for name in others)])


def _shortened(paths: dict[str, str]) -> pd.Series:
    """Without the folder that all share, so that what tells them apart is in sight."""
    first, last = min(paths.values(), default=""), max(paths.values(), default="")
    shared = max(
        (n + 1 for n, mark in enumerate(first) if mark == os.sep and last.startswith(first[: n + 1])), default=0
    )
    return pd.Series({subject: path[shared:] for subject, path in paths.items()})
