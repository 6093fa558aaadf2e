"""Nothing is computed from inputs that have changed since the fit, or from a part of another run."""

import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from cli.invoking import invoke
from engine.cohorts import AFFINE, toy
from engine.test_ownership import MUA, SAMPLES, listing

import sbios_engine as sbios
from sbios_engine import InputError, fit, open_run, prepare
from sbios_engine.folder.stored import read_subject_table
from sbios_engine.scope import ANYWHERE
from sbios_engine.studies import checks
from sbios_engine.studies.subjects import without

SAMPLED = MUA | {"method": "collapsed", "chains": 2, "warmup": 4, "draws": 6}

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


@pytest.fixture(scope="module")
def twins(tmp_path_factory):
    """Two runs with the same subjects, design and mask, and other images."""
    folders = []
    for seed in (0, 1):
        cohort = toy(n=24, shape=(8, 8, 4), missing=0, seed=seed)
        cohort.covariates = toy(n=24, shape=(4, 3, 2)).covariates
        folders.append(fit(cohort.frame(), out=tmp_path_factory.mktemp("twin"), **SAMPLED).folder)
        sbios.permutation_test(folders[-1], permutations=20 + 20 * seed, workers=1)
        sbios.null_check(folders[-1], repeats=1 + seed, workers=1)
    return folders


def merged(own, other, name, tmp_path):
    run = shutil.copytree(own, tmp_path / "run")
    shutil.copy(other / name, run / name)
    return run


@pytest.mark.parametrize(
    ("name", "use"),
    [
        ("work/estimates.npz", READERS["ask"]),
        ("work/subjects.npz", READERS["ask"]),
        ("work/subjects.npz", READERS["values"]),
        ("work/subjects.npz", READERS["permutations"]),
        ("checkpoint.npz", lambda run: sbios.resume(run, draws=2)),
        *((name, open_run) for name in ("model.npz", "posterior.npz", "permutation.npz", "summary.json")),
    ],
)
def test_a_part_of_another_run_is_refused(twins, tmp_path, name, use):
    with pytest.raises(InputError, match="does not belong to this run: it is another run's"):
        use(merged(*twins, name, tmp_path))


@pytest.mark.parametrize("name", ["model.npz", "posterior.npz"])
def test_parts_of_this_format_and_of_an_earlier_one_do_not_mix(twins, tmp_path, name):
    earlier = SAMPLES / "v3" / "collapsed"
    for number, pair in enumerate([(twins[0], earlier), (earlier, twins[0])]):
        with pytest.raises(InputError, match="another run's"):
            open_run(merged(*pair, name, tmp_path / str(number)))


def test_an_earlier_runs_subjects_are_held_to_its_design(tmp_path):
    run = merged(SAMPLES / "v3" / "collapsed", SAMPLES / "v3" / "asked", "work/subjects.npz", tmp_path)
    with pytest.raises(InputError, match="another run's"):
        sbios.subject_values(run, "mask")


def test_another_runs_tables_and_permutations_count_for_nothing(twins, tmp_path):
    run = merged(*twins, "work/permutations-0.bin", tmp_path)
    for name in ("subjects.tsv", "null_check.tsv"):
        shutil.copy(twins[1] / name, run)
    own, result = open_run(twins[0]), sbios.permutation_test(run, permutations=20, workers=1)
    np.testing.assert_array_equal(result.values("p_tfce"), own.values("p_tfce"))
    assert own.model.fits.weight_range and checks.saved(run, "null_check") is None
    pd.testing.assert_frame_equal(result.curve("x", "mask"), own.curve("x", "mask"))
    with pytest.raises(InputError, match="has been changed since"):
        read_subject_table(run, result.model, ANYWHERE)


def test_a_result_or_an_answer_of_a_run_that_was_fitted_again_is_refused(table, tmp_path):
    run = tmp_path / "run"
    old = fit(table, out=run, **MUA)
    answer = old.ask("z", out=tmp_path / "answer")
    fit(table, out=run, overwrite=True, smooth=4, **MUA)
    for use in (
        lambda: old.ask("z"),
        lambda: old.subject_values("mask"),
        lambda: sbios.null_check(old),
        lambda: answer.ask("x"),
    ):
        with pytest.raises(InputError, match="has been fitted again since"):
            use()
