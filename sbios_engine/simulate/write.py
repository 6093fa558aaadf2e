"""A simulated cohort as files, laid out as a user's own would be."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from sbios_engine.errors import DiskFull, InputError
from sbios_engine.exporting import SIMULATED_TABLE
from sbios_engine.files import is_disk_full
from sbios_engine.ledger import Ledger
from sbios_engine.pool import Report, silent
from sbios_engine.settings import Settings
from sbios_engine.simulate.designs import SURFACE, design_options, make_design
from sbios_engine.simulate.formats import ATLAS, NAMES, SURFACE_ATLAS, SURFACE_TRUTH, TRUTH, files_of
from sbios_engine.simulate.simulation import Simulation
from sbios_engine.store.prepare import require_space

_STAGE = "Simulating subjects"
_MOST_THREADS = 8


def simulation_settings(design: str, out: Path | str) -> Settings:
    """The Settings that fit `design` once it is written to `out`. Nothing is read or written."""
    folder = Path(out).absolute()
    options = design_options(design)
    if design == SURFACE:
        return Settings(
            table=folder / SIMULATED_TABLE, truth=folder / SURFACE_TRUTH, atlas=folder / SURFACE_ATLAS, **options
        )
    if "atlas" not in options:
        options.update(atlas=folder / ATLAS, labels=folder / NAMES)
    return Settings(table=folder / SIMULATED_TABLE, truth=folder / TRUTH, **options)


def simulate(
    design: str,
    out: Path | str,
    *,
    subjects: int | None = None,
    seed: int = 0,
    noise: float | None = None,
    observed: float | None = None,
    size: float | None = None,
    overwrite: bool = False,
    report: Report | None = None,
) -> Settings:
    """Write a table, images, masks, the truth and any atlas to `out`, and return the Settings that fit them.

    `out` must be new or empty, unless `overwrite` lets an earlier simulation be replaced. The table comes
    last, so an unfinished folder can't be fitted. `report(stage, done, total)` may raise to cancel.
    See `make_design` for the other arguments.
    """
    folder = Path(out).absolute()
    settings = simulation_settings(design, folder)
    try:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file. Name a new folder for the simulation.", "out")
        if folder.exists() and any(folder.iterdir()) and not overwrite:
            raise InputError(f"{folder} already holds files. Name a new folder, or pass --overwrite.", "out")
        simulation = make_design(design, subjects=subjects, seed=seed, noise=noise, observed=observed, size=size)
        needed = len(simulation.table) * sum(map(len, files_of(simulation).subject(0)))
        require_space(next(path for path in (folder, *folder.parents) if path.exists()), needed, "The simulation")
        _write_all(simulation, folder, report or silent)
    except OSError as error:
        kind = DiskFull if is_disk_full(error) else InputError
        raise kind(f"The simulation can't be written to {folder}: {error.strerror or error}.", "out") from error
    return settings


def _write_all(simulation: Simulation, folder: Path, report: Report) -> None:
    table = simulation.table.copy()
    written = files_of(simulation)
    patterns = written.patterns
    report(_STAGE, 0, len(table))
    for place, (column, pattern) in enumerate(patterns.items(), 1):
        table.insert(place, column, list(map(pattern.format, table["subject"])))
    paths = table[list(patterns)].to_numpy()
    ledger, shared = Ledger(folder, "exports"), written.shared()
    last = {SIMULATED_TABLE: table.to_csv(index=False, lineterminator="\n").encode()}
    ledger.remove_abandoned()
    ledger.expect(shared | last)
    ledger.remove([SIMULATED_TABLE])

    def write_subject(i: int) -> None:
        ledger.write(dict(zip(paths[i], written.subject(i), strict=True)), durable=False)

    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
    try:
        for done, _ in enumerate(pool.map(write_subject, range(len(table))), start=1):
            report(_STAGE, done, len(table))
    finally:
        pool.shutdown(cancel_futures=True)

    ledger.write(shared | last)
