"""Preparing once, reusing, and noticing what has changed."""

import shutil
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from engine.cohorts import AFFINE, QUICK, same_maps, toy

from sbios_engine import InputError, fit, open_run, prepare, resume
from sbios_engine.store import prepare as preparing


@pytest.fixture
def table(tmp_path):
    return toy(n=140).write(tmp_path / "data")


@pytest.fixture
def atlas(table):
    return table.parent / "atlas.nii.gz"


@pytest.fixture
def reads(monkeypatch):
    """The subjects whose images have been read into a batch."""
    subjects, read = [], preparing._read_batch

    def spy(*arguments):
        subjects.extend(source.subject for source in arguments[-1].sources)
        return read(*arguments)

    monkeypatch.setattr(preparing, "_read_batch", spy)
    return subjects


def replace_image(table, subject):
    values = np.random.default_rng(5).normal(20, 1, (12, 10, 4)).astype(np.float32)
    nib.save(nib.Nifti1Image(values, AFFINE), table.parent / f"{subject}.nii.gz")


def test_a_second_model_needs_no_image(table, atlas, tmp_path, reads):
    frame = pd.read_csv(table, dtype=str)
    frame.loc[[3, 70], "z"] = "n/a"
    frame.to_csv(table, index=False)
    cohort = prepare(table, out=tmp_path / "cohort", atlas=atlas)
    assert sorted(reads) == sorted(frame["subject"])
    direct = fit(table, atlas=atlas, **QUICK)
    shutil.rmtree(table.parent)
    reused = fit(cohort, **QUICK)
    np.testing.assert_allclose(reused.values("t"), direct.values("t"), atol=1e-9)
    assert list(reused.model.remarks.dropped_subjects) == ["sub-4", "sub-71"]
    assert len(fit(cohort, exposure="sex", method="mua").model.subjects) == 140
    with pytest.raises(InputError, match="was prepared with --zeros"):
        fit(cohort, zeros="value", **QUICK)


def test_a_named_cohort_is_joined_to_the_table_by_id(table, atlas, tmp_path, reads):
    first = fit(table, atlas=atlas, cohort=tmp_path / "cohort", **QUICK)
    reads.clear()
    pd.read_csv(table, dtype=str).iloc[::-1].to_csv(table, index=False)
    second = fit(table, atlas=atlas, cohort=tmp_path / "cohort", **QUICK)
    assert not reads
    np.testing.assert_allclose(second.values("t"), first.values("t"), atol=1e-9)
    table.write_text(
        table.read_text().replace("sub-2.nii", "T").replace("sub-1.nii", "sub-2.nii").replace("T", "sub-1.nii")
    )
    with pytest.raises(InputError, match="with other images"):
        fit(table, atlas=atlas, cohort=tmp_path / "cohort", **QUICK)


def test_a_changed_image_is_noticed_and_only_its_batch_is_read_again(table, atlas, tmp_path, reads):
    cohort = prepare(table, out=tmp_path / "cohort", atlas=atlas)
    earlier = fit(cohort, out=tmp_path / "run", **QUICK)
    replace_image(table, "sub-140")
    for attempt in (lambda: fit(cohort, **QUICK), lambda: resume(tmp_path / "run", draws=10)):
        with pytest.raises(InputError, match=r"(?s)changed since.*sub-140"):
            attempt()
    assert same_maps(open_run(tmp_path / "run"), earlier)
    reads.clear()
    prepare(table, out=cohort)
    assert reads == [f"sub-{i}" for i in range(129, 141)]
    assert len(list(cohort.glob("*.f32"))) == 3
    assert same_maps(fit(cohort, **QUICK), fit(table, atlas=atlas, **QUICK))
    with pytest.raises(InputError, match="prepared again"):
        resume(tmp_path / "run", draws=10)


def test_a_changed_table_is_noticed(table, atlas, tmp_path):
    cohort = prepare(table, out=tmp_path / "cohort", atlas=atlas)
    table.write_bytes(table.read_bytes())
    fit(cohort, exposure="x", method="mua")
    table.write_text(table.read_text().replace(",F,", ",M,", 1))
    with pytest.raises(InputError, match=r"(?s)changed since.*subjects.csv"):
        fit(cohort, exposure="x", method="mua")


def test_a_truncated_batch_is_named_and_mended(table, atlas, tmp_path):
    cohort = prepare(table, out=tmp_path / "cohort", atlas=atlas)
    whole, batch = fit(cohort, **QUICK), next(cohort.glob("*.f32"))
    batch.write_bytes(batch.read_bytes()[:-4])
    with pytest.raises(InputError, match=rf"(?s)truncated.*{batch.name}.*sbios prepare"):
        fit(cohort, **QUICK)
    assert same_maps(fit(prepare(table, out=cohort), **QUICK), whole)


def test_bad_files_in_several_batches_are_listed_at_once_and_the_old_cohort_stays(table, atlas, tmp_path):
    cohort = prepare(table, out=tmp_path / "cohort", atlas=atlas)
    whole = fit(cohort, **QUICK)
    for name in ("sub-9.nii.gz", "sub-131.nii.gz"):
        (table.parent / name).write_bytes((table.parent / name).read_bytes()[:-200])
    with pytest.raises(InputError, match=r"(?s)sub-9\.nii.*sub-131\.nii"):
        prepare(table, out=cohort)
    shutil.rmtree(table.parent)
    assert same_maps(fit(cohort, **QUICK), whole)


def test_preparing_never_replaces_anything_unasked(table, atlas, tmp_path):
    with pytest.raises(InputError, match="holds other files"):
        prepare(table, out=table.parent, atlas=atlas)
    cohort = prepare(table, out=tmp_path / "cohort", atlas=atlas)
    pd.read_csv(table).head(30).to_csv(table, index=False)
    with pytest.raises(InputError, match=r"(?s)subject sub-31.*--overwrite"):
        prepare(table, out=cohort, atlas=atlas)
    assert len(fit(prepare(table, out=cohort, atlas=atlas, overwrite=True), **QUICK).model.subjects) == 30


def test_free_disk_is_checked_first(table, atlas, tmp_path, reads, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(InputError, match=r"needs .* GB free"):
        prepare(table, out=tmp_path / "cohort", atlas=atlas)
    assert not reads


def test_an_atlas_in_memory_counts_when_a_cohort_is_reused(tmp_path):
    cohort = toy(n=20)
    options = {"exposure": "x", "method": "mua", "cohort": tmp_path / "cohort"}
    first = fit(cohort.frame(), atlas=cohort.atlas, **options)
    assert same_maps(fit(cohort.frame(), atlas=cohort.atlas, **options), first)
    cohort.labels[0] = 9
    with pytest.raises(InputError, match="was prepared with --atlas"):
        fit(cohort.frame(), atlas=cohort.atlas, **options)
