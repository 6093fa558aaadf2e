"""The Python interface. `sbios_engine` exports these names; see docs/reference.md."""

import re
import shutil
import tempfile
import weakref
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel.spatialimages import SpatialImage

from sbios_engine.errors import InputError, SbiosError
from sbios_engine.files import image_bytes
from sbios_engine.folder.names import INPUTS
from sbios_engine.folder.reader import RunReader
from sbios_engine.folder.stored import require_current
from sbios_engine.inputs.features.in_memory import as_file, from_list
from sbios_engine.inputs.images.headers import unit_of
from sbios_engine.ledger import Ledger
from sbios_engine.result.place import Where
from sbios_engine.result.result import Result
from sbios_engine.run.asking import plan_answers
from sbios_engine.run.handle import RunHandle
from sbios_engine.run.launch import launch, relaunch
from sbios_engine.run.notebook import follow_in_notebook
from sbios_engine.run.permuting import PERMUTATIONS
from sbios_engine.run.preparation import prepare_only
from sbios_engine.scope import ANYWHERE
from sbios_engine.settings import PATH_FIELDS, Settings
from sbios_engine.store.stamps import digest
from sbios_engine.studies import checks, values
from sbios_engine.studies import compare as comparing
from sbios_engine.studies import subjects as imputing
from sbios_engine.studies.screen import run_screen

Location = str | Path


class _Keeper:
    """A temporary folder is removed when nothing holds its keeper any more."""


def start(
    table: Location | pd.DataFrame,
    *,
    out: Location | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    **options: Any,
) -> RunHandle:
    """Begin a fit in a background thread.

    `table` is a file, a prepared cohort, or a DataFrame whose image and mask columns hold paths or nibabel
    images. `options` are the fields of `Settings`; a map among them may be a nibabel image, and `features` an
    array or a DataFrame. Without `out`, the run works in a temporary folder that lasts as long as the handle or a
    result of it.
    """
    folder = Path(out or tempfile.mkdtemp(prefix="sbios-")).expanduser().absolute()
    keeper = None if out else _Keeper()
    try:
        settings, frame, maps = _settings(table, folder, options)
        handle = launch(
            settings,
            folder,
            frame=frame,
            overwrite=overwrite,
            workers=workers,
            scheduler=scheduler,
            inputs=maps,
            keeper=keeper,
        )
    except BaseException:
        if not out:
            shutil.rmtree(folder, ignore_errors=True)
        raise
    if keeper:
        weakref.finalize(keeper, shutil.rmtree, folder, ignore_errors=True)
    return handle


def fit(table: Location | pd.DataFrame, **options: Any) -> Result:
    """`start`, and wait for the result. Ctrl-C writes out what has been drawn before it is raised."""
    return _wait(start(table, **options))


def resume(
    folder: Location,
    *,
    draws: int | None = None,
    cohort: Location | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Finish a stopped or crashed run, with `draws` more per chain than it had planned."""
    from sbios_engine.simulate.deferred import simulate_if_planned

    before = partial(simulate_if_planned, folder, ANYWHERE)
    return _wait(relaunch(folder, draws=draws, cohort=cohort, workers=workers, scheduler=scheduler, before=before))


def open_run(folder: Location) -> Result:
    """A run's results, from its folder alone."""
    if (result := RunReader(folder).snapshot().result) is None:
        raise InputError(f"{folder} has no results yet. If its run has died, finish it with `sbios resume`.")
    return result


def ask(
    run: Result | Location,
    question: str,
    *,
    sample: bool = True,
    out: Location | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    **options: Any,
) -> Result | dict[str, Result]:
    """A run's answer, with no refit; for pairs(...), one for each pair, by its name. See docs/questions.md.

    `options` are those of `Result.using`. Without `sample`, the answer has no posterior.
    """
    folder, keeper = (run.folder, run.keeper) if isinstance(run, Result) else (run, None)
    if folder is None:
        raise InputError("This result has no folder, where a run keeps what questions need.", "ask")
    if isinstance(run, Result):
        require_current(run.model, Path(folder), ANYWHERE)
    answers = {}
    plans = plan_answers(folder, question, sample=sample, out=out, overwrite=overwrite, **options)
    for plan in plans:
        answer = open_run(plan.folder) if plan.ready else _wait(plan.launch(workers=workers))
        answers[plan.origin.text] = replace(answer, keeper=keeper)
    # Even two levels have pairs, so that a program need not know how many there are.
    return answers if re.match(r"\s*pairs\s*\(", question, re.IGNORECASE) else answers[plans[0].origin.text]


def subject_values(run: Result | Location, where: Where, *, cohort: Location | None = None) -> pd.DataFrame:
    """Each image's mean at a point (x, y, z) in mm, in a region, in 'cluster 1' or in 'mask', beside its covariates."""
    return values.subject_values(_opened(run), where, moved=cohort)


def curve(
    run: Result | Location, variable: str, where: Where, by: str | None = None, *, cohort: Location | None = None
) -> pd.DataFrame:
    """The model's fit to those means along a variable, with a 95% interval at each point, for each level of `by`."""
    return values.curve(_opened(run), variable, where, by, moved=cohort).lines


def prepare(
    table: Location | pd.DataFrame,
    *,
    out: Location,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    **options: Any,
) -> Path:
    """Read the images once into `out`, which can then be given to `fit` in place of the table."""
    with tempfile.TemporaryDirectory(prefix="sbios-") as scratch:
        settings, frame, maps = _settings(table, Path(scratch), options)
        Ledger(Path(scratch), "run").write(maps)
        return prepare_only(settings, Path(out), frame, overwrite, workers, scheduler).folder


def screen(
    table: Location | pd.DataFrame,
    *,
    out: Location | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    **options: Any,
) -> pd.DataFrame:
    """A row for each of many exposures, such as `exposure="score*"`, each fitted alone with the confounders."""
    with tempfile.TemporaryDirectory(prefix="sbios-") as scratch:
        folder = Path(out or scratch).expanduser().absolute()
        settings, frame, maps = _settings(table, folder, options)
        return run_screen(
            settings, folder, frame=frame, inputs=maps, overwrite=overwrite, workers=workers, scheduler=scheduler
        ).table


def compare(runs: Mapping[str, Result | Location], exposure: str | None = None) -> comparing.Comparison:
    """Results or run folders, by the names to show. Folders are compared on the first exposure that all have."""
    results = {name: _opened(run) for name, run in runs.items()}
    if exposure is not None or not any(isinstance(run, Result) for run in runs.values()):
        results = comparing.shared_exposure(results, exposure)
    return comparing.compare(results)


def null_check(
    folder: Result | Location, *, repeats: int = 5, cohort: Location | None = None, workers: int | None = None
) -> pd.DataFrame:
    """How much a run's method selects when its exposure is shuffled. `attrs` has the verdict.

    A `Result` gives the exposure and the rule.
    """
    return checks.null_check(folder, repeats=repeats, cohort=cohort, workers=workers)


def sensitivity(
    folder: Result | Location, *, cohort: Location | None = None, workers: int | None = None
) -> pd.DataFrame:
    """Each region's RLAR under other priors and bases, and in each half of the subjects, with `attrs` likewise."""
    return checks.sensitivity(folder, cohort=cohort, workers=workers)


def permutation_test(
    folder: Location,
    *,
    permutations: int = PERMUTATIONS,
    cohort: Location | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Add family-wise corrected p, by voxel, TFCE and cluster mass, to a run's folder. It goes on where it stopped."""
    return checks.permutation_test(
        folder, permutations=permutations, cohort=cohort, workers=workers, scheduler=scheduler
    )


def completed_image(folder: Location, subject: str, *, cohort: Location | None = None) -> tuple[Any, Any]:
    """A subject's image with its missing voxels imputed, and a map that is 1 at those voxels."""
    result = open_run(folder)
    space = result.model.space
    completed, imputed = imputing.completed_image(folder, result, subject, moved=cohort)
    return space.image(completed), space.image(imputed)


def simulate_cohort(
    design: str,
    *,
    out: Location,
    subjects: int | None = None,
    seed: int = 0,
    noise: float | None = None,
    observed: float | None = None,
    size: float | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Write a cohort with a known truth, and return the arguments that fit it: `fit(**simulate_cohort(...))`."""
    from sbios_engine.simulate.write import simulate

    return simulate(
        design, Path(out), subjects=subjects, seed=seed, noise=noise, observed=observed, size=size, overwrite=overwrite
    ).changed()


def _opened(run: Result | Location) -> Result:
    return run if isinstance(run, Result) else open_run(run)


def _wait(handle: RunHandle) -> Result:
    try:
        follow_in_notebook(handle)
        return handle.wait()
    except KeyboardInterrupt:
        handle.stop()
        with suppress(SbiosError):
            handle.wait()
        raise


def _settings(
    table: Location | pd.DataFrame, folder: Path, options: dict[str, Any]
) -> tuple[Settings, pd.DataFrame | None, dict[str, bytes]]:
    """Maps and features that were given in memory become files in the run's folder, so that the run can be resumed."""
    maps, options = {}, dict(options)
    for name in PATH_FIELDS:
        if name in ("features", "labels") and name in options:
            options[name] = from_list(name, options[name])
        if isinstance(image := options.get(name), SpatialImage):
            copy = nib.Nifti1Image(image.get_fdata(caching="unchanged", dtype="f4"), image.affine)
            copy.header.set_xyzt_units(unit_of(image.header))
            data, ending = image_bytes(copy), ".nii.gz"
        elif isinstance(image, np.ndarray | pd.DataFrame | pd.Series):
            data, ending = as_file(name, image, table if isinstance(table, pd.DataFrame) else None)
        else:
            continue
        file = f"{INPUTS}/{name}-{digest(data)[:8]}{ending}"
        options[name], maps[file] = folder / file, data
    if isinstance(table, pd.DataFrame):
        return Settings(**options), table.copy(), maps
    return Settings(table=table, **options), None, maps
