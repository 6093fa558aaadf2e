"""Nothing is computed from inputs that have changed since the fit, or from a part of another run."""

import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from cli.invoking import invoke
from engine.cohorts import AFFINE, toy
from engine.test_ownership import MUA, listing

import sbios_engine as sbios
from sbios_engine import InputError, fit, open_run, prepare
from sbios_engine.studies.subjects import without

READERS = {
    "ask": lambda run: sbios.ask(run, "x"),
    "ask again": lambda run: sbios.ask(run, "z"),
    "ask an answer": lambda run: sbios.ask(run / "answers" / "z", "x"),
    "values": lambda run: sbios.subject_values(run, "mask"),
    "an answer's values": lambda run: sbios.subject_values(run / "answers" / "z", "mask"),
    "curve": lambda run: sbios.curve(run, "x", "mask"),
    "permutations": lambda run: sbios.permutation_test(run, permutations=20, workers=1),
    "null check": lambda run: sbios.null_check(run, repeats=1, workers=1),
    "sensitivity": lambda run: sbios.sensitivity(run, workers=1),
    "image": lambda run: sbios.completed_image(run, "sub-1"),
    "refit": lambda run: without(run, open_run(run), ["sub-1"]),
    "command": lambda run: invoke("export", run, "--values", "mask", "--out", run / "values"),
}


@pytest.fixture
def table(tmp_path):
    return toy(n=12, shape=(4, 3, 2), missing=0).write(tmp_path / "data")


def change_table(table):
    pd.read_csv(table).assign(z=np.arange(12)).to_csv(table, index=False)
    return "subjects.csv"


def change_image(table):
    nib.save(nib.Nifti1Image(np.ones((4, 3, 2), "f4"), AFFINE), table.parent / "sub-3.nii.gz")
    return "sub-3.nii.gz"


@pytest.mark.parametrize("change", [change_table, change_image])
@pytest.mark.parametrize("prepared", [False, True])
def test_whatever_reads_a_runs_subjects_refuses_once_an_input_has_changed(table, tmp_path, change, prepared):
    run = tmp_path / "run"
    source = prepare(table, out=tmp_path / "cohort", atlas="none", workers=1) if prepared else table
    finding = fit(source, out=run, ask="z", **MUA).finding
    before, name = listing(run), change(table)
    for read in READERS.values():
        with pytest.raises(InputError, match=f"(?s)have changed.*{name}"):
            read(run)
    assert listing(run) == before and open_run(run).finding == finding


def test_a_table_that_is_restored_serves_again(table, tmp_path):
    result, content = fit(table, out=tmp_path / "run", **MUA), table.read_bytes()
    change_table(table)
    table.write_bytes(content)
    np.testing.assert_allclose(result.ask("x").values("t"), result.values("t"), rtol=1e-5)


def test_a_changed_image_is_noticed_with_the_cohort_deleted_or_prepared_again(table, tmp_path):
    own = fit(table, out=tmp_path / "own", **MUA)
    shared = fit(table, out=tmp_path / "shared", cohort=tmp_path / "cohort", **MUA)
    shutil.rmtree(own.folder / "cohort")
    change_image(table)
    prepare(table, out=tmp_path / "cohort", workers=1)
    for result in (own, shared):
        with pytest.raises(InputError, match=r"(?s)prepared again|have changed.*sub-3"):
            result.ask("z")


def test_a_cohort_that_was_given_another_table_is_noticed(table, tmp_path):
    cohort = prepare(table, out=tmp_path / "cohort", atlas="none", workers=1)
    run = fit(cohort, out=tmp_path / "run", **MUA).folder
    change_table(corrected := shutil.copy(table, table.with_name("corrected.csv")))
    prepare(corrected, out=cohort, workers=1)
    for name in ("ask", "refit"):
        with pytest.raises(InputError, match=r"The table in .*cohort has changed"):
            READERS[name](run)


def test_a_changed_file_of_features_is_noticed(tmp_path):
    table = toy(n=12).covariates
    features = pd.DataFrame(np.random.default_rng(0).normal(3, 0.1, (12, 4)), table["subject"], list("abcd"))
    features.to_csv(tmp_path / "regions.csv")
    result = fit(table, features=tmp_path / "regions.csv", **MUA)
    (2 * features).to_csv(tmp_path / "regions.csv")
    with pytest.raises(InputError, match=r"(?s)have changed.*regions\.csv"):
        result.ask("z")
