"""A simulated cohort of the paper's size, written straight into the store.

python benchmarks/biobank_cohort.py DIR [--subjects N]

It is the demo at 2 mm, with each subject's own mask, cut to 121,865 voxels in 110 regions. Its noise is set so that
the age effect is at most about 0.06 sd per sd, as in the paper. At 38,639 subjects it takes 19 GB.
"""

import argparse
from pathlib import Path

import numpy as np

from sbios_engine.files import image_bytes, write_atomic
from sbios_engine.inputs.atlases.atlas import Atlas
from sbios_engine.inputs.tables.table import read_table
from sbios_engine.ledger import Ledger
from sbios_engine.pool import Pool
from sbios_engine.settings import Settings
from sbios_engine.simulate.anatomy import Anatomy
from sbios_engine.simulate.designs import make_design
from sbios_engine.simulate.simulation import Simulation
from sbios_engine.store import cohort as cohorts
from sbios_engine.store.batches import subjects_per_batch, write_batch
from sbios_engine.store.prepare import require_space
from sbios_engine.store.stamps import digest

SUBJECTS, VOXELS, REGIONS, FUNCTIONS = 38_639, 121_865, 110, 16_879


def settings_for(folder: Path) -> Settings:
    """The paper's model, with as many basis functions as it had."""
    return Settings(
        table=folder,
        exposure="age",
        confounders="sex,headsize,age:sex",
        basis_share=round(FUNCTIONS / VOXELS, 4),
        truth=folder / "truth.nii.gz",
    )


def write_cohort(folder: Path, subjects: int) -> Settings:
    """Keep one that is already there."""
    if cohorts.is_cohort(folder) and len(cohorts.Cohort.open(folder).subjects) == subjects:
        return settings_for(folder)
    folder.mkdir(parents=True)
    require_space(folder, 4 * VOXELS * subjects, "The cohort")
    simulation = make_design("demo", subjects=subjects, size=2, noise=150)
    layout = cohorts.Layout.of(simulation.grid, Atlas(_labels(simulation), simulation.names, "AAL", True, (), ()))
    size = subjects_per_batch(VOXELS)

    def write(start: int) -> tuple[str, int]:
        images = np.empty((min(size, subjects - start), VOXELS), np.float32)
        for i, row in enumerate(images, start):
            image, mask = simulation.subject(i)
            row[:] = np.where(mask.take(layout.voxels), image.take(layout.voxels), np.nan)
        name = f"batch-{digest([subjects, start])}.f32"
        write_batch(folder / name, images)
        return name, len(images)

    with Pool() as pool:
        batches = list(pool.local(write, range(0, subjects, size)))
    write_atomic(folder / "truth.nii.gz", image_bytes(simulation.grid.image(simulation.truth, in_mni=True)))
    families = simulation.table.assign(family=np.arange(subjects) // 2)
    table, defaults = read_table(families, Settings()), Settings()
    cohorts.publish(
        Ledger(folder, "cohort"),
        layout,
        table,
        {"identities": {}, "stamps": {}, "table": {}},
        subjects=table.subjects,
        batches=batches,
        options={name: getattr(defaults, name) for name in cohorts.PREPARATION_OPTIONS},
        option_stamps={},
        dropped={},
        notes=[],
        warnings=[],
    )
    return settings_for(folder)


def _labels(simulation: Simulation) -> np.ndarray:
    """The largest regions, each thinned to its outer part, which is where masks differ."""
    anatomy = Anatomy.at(2)
    coverage = np.mean([simulation.subject(i)[1].take(anatomy.voxels) for i in range(100)], axis=0)
    labels = np.where(coverage > 0.65, simulation.labels.take(anatomy.voxels), 0)
    regions = np.argsort(-np.bincount(labels)[1:], kind="stable")[:REGIONS] + 1
    outerness = np.full(len(labels), np.inf)
    for region in regions:
        members = np.flatnonzero(labels == region)
        outerness[members[np.argsort(anatomy.depth[members], kind="stable")]] = np.linspace(0, 1, len(members))
    kept = np.argsort(outerness, kind="stable")[:VOXELS]
    return anatomy.grid.volume(anatomy.voxels[kept], labels[kept]).astype(np.int32)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--subjects", type=int, default=SUBJECTS)
    arguments = parser.parse_args()
    print(write_cohort(arguments.folder.absolute(), arguments.subjects).command())
