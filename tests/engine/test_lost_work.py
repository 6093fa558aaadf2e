"""Copying a run, exporting again and asking again lose nothing, and leave nothing stale behind."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from cli.invoking import invoke
from engine.cohorts import same_maps, toy
from engine.test_ownership import MUA, SAMPLES, intact, listing, put

from sbios_engine import InputError, ask, fit, null_check, open_run, permutation_test, resume
from sbios_engine import simulate_cohort as simulate
from sbios_engine.design.questions import askable
from sbios_engine.exporting import export_files
from sbios_engine.ledger import RUN_LIST
from sbios_engine.result.maps import is_result_file
from sbios_engine.run.answering import design_of
from sbios_engine.scope import ANYWHERE
from sbios_engine.studies.saved_checks import read_check

SAMPLED = MUA | {"method": "collapsed", "confounders": "z,sex", "chains": 2, "warmup": 4, "draws": 6}


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return toy(n=24, shape=(5, 4, 2)).write(tmp_path_factory.mktemp("data"))


@pytest.fixture(scope="module")
def fitted(table, tmp_path_factory):
    return fit(table, out=tmp_path_factory.mktemp("fitted"), **SAMPLED).folder


@pytest.fixture
def run(fitted, tmp_path):
    return shutil.copytree(fitted, tmp_path / "run")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def add_line(path):
    path.write_bytes(path.read_bytes() + b"my own notes\n")


def change_a_cell(path):
    header, first, *rest = path.read_bytes().split(b"\n")
    name, _, *cells = first.split(b"\t")
    path.write_bytes(b"\n".join([header, b"\t".join([name, b"77", *cells]), *rest]))


def add_column(path):
    path.write_bytes(path.read_bytes().replace(b"\n", b"\tnote\n"))


def double(path):
    image = nib.load(path)
    if isinstance(image, nib.GiftiImage):
        image.darrays[0].data = 2 * image.darrays[0].data
    else:
        image = nib.Nifti1Image(2 * image.get_fdata(), image.affine, image.header)
    nib.save(image, path)


def test_a_copy_without_hidden_files_keeps_every_edit_and_is_otherwise_replaced_whole(table, run, tmp_path):
    null_check(open_run(run).using(alpha=0.2), repeats=1, workers=1)
    invoke("report", run)
    copy = shutil.copytree(run, tmp_path / "copy", ignore=shutil.ignore_patterns(".*"))
    change_a_cell(copy / "subjects.tsv")
    add_line(copy / "report.html")
    double(copy / "z.nii.gz")
    add_line(copy / "regions.tsv")
    own = {copy / name: (copy / name).read_bytes() for name in ("subjects.tsv", "report.html", "z.nii.gz")}
    with pytest.raises(InputError, match=r"regions\.tsv, which SBIOS did not write, or which has changed"):
        fit(table, out=copy, overwrite=True, **MUA)
    (copy / "regions.tsv").rename(tmp_path / "regions.tsv")
    fit(table, out=copy, overwrite=True, **MUA)
    assert intact(own) and not list(copy.glob("null_check*")) and not (copy / "pip.nii.gz").exists()


@pytest.mark.parametrize(
    ("sample", "name", "edit"),
    [
        ("v1/mua", "regions.tsv", add_line),
        ("v2/collapsed", "clusters.tsv", add_column),
        ("v2/collapsed", "null_check.tsv", add_line),
        ("v2/surface", "effect.L.func.gii", double),
        ("v3/collapsed", "regions.tsv", change_a_cell),
        ("v3/collapsed", "effect.nii.gz", double),
    ],
)
def test_an_edit_is_kept_in_an_earlier_run_that_has_no_list(table, tmp_path, sample, name, edit):
    folder = shutil.copytree(SAMPLES / sample, tmp_path / "out", ignore=shutil.ignore_patterns(".*", RUN_LIST))
    edit(folder / name)
    own = {folder / name: (folder / name).read_bytes()}
    try:
        fit(table, out=folder, overwrite=True, **MUA)
    except InputError as error:
        assert f"already has {name}, which" in str(error)
    assert intact(own)


def test_overwrite_deletes_nothing_behind_a_link_that_stands_for_a_folder_of_the_run(table, run, tmp_path):
    (run / "confounders").rename(tmp_path / "kept")
    (run / "confounders").symlink_to(tmp_path / "kept")
    own = contents(tmp_path / "kept")
    with pytest.raises(InputError, match="confounders has been replaced by a link"):
        fit(table, out=run, overwrite=True, **MUA)
    (run / "confounders").unlink()
    fit(table, out=run, overwrite=True, **MUA)
    assert own and intact(own)


def test_an_export_with_overwrite_leaves_none_of_the_former_models_maps(table, run, tmp_path):
    permutation_test(run, permutations=20, workers=1)
    former, new = open_run(run).using(effect_size=0.1, change=(49, 51)), fit(table, out=tmp_path / "new", **MUA)
    former.save(tmp_path / "python")
    invoke("export", run, "--out", tmp_path / "command", "--effect-size", "0.1")
    invoke("export", run, "--out", tmp_path / "bids", "--bids")
    invoke("export", run, "--out", tmp_path / "command", "--values", "mask")
    double(tmp_path / "python" / "p_tfce.nii.gz")
    put(tmp_path, "python/confounders/mine.tsv")

    new.save(tmp_path / "python", overwrite=True)
    invoke("export", new.folder, "--out", tmp_path / "command", "--overwrite")
    invoke("export", new.folder, "--out", tmp_path / "bids", "--bids", "--overwrite")
    invoke("export", new.folder, "--out", tmp_path / "fresh", "--bids")
    expected = {*new.files(), ".sbios-exports-files"}
    assert listing(tmp_path / "python") == expected | {"p_tfce.nii.gz", "confounders/mine.tsv"}
    assert listing(tmp_path / "command") == expected | {"values.tsv"}
    assert listing(tmp_path / "bids") == listing(tmp_path / "fresh")
    assert all(map(is_result_file, former.files()))


def test_an_export_of_edges_is_replaced_whole_and_a_simulations_truth_is_no_export(run, tmp_path):
    simulate("pattern-1", out=tmp_path / "maps", subjects=12, size=12)
    simulated, values = listing(tmp_path / "maps"), np.random.default_rng(0).standard_normal((12, 4, 4))
    fit(toy(n=12).covariates, features=values + values.transpose(0, 2, 1), **MUA).save(tmp_path / "maps")
    open_run(run).save(tmp_path / "maps", overwrite=True)
    assert listing(tmp_path / "maps") == simulated | set(open_run(run).files())


KILLED_EXPORT = """
import os, pathlib, sys
from sbios_engine import files
from sbios_engine.exporting import export_files
folder = pathlib.Path(sys.argv[1])
export_files(folder, {"first.png": b""}, False)
files._replace = lambda *_: os._exit(9)
export_files(folder, {"t.nii.gz": b"t", "confounders/z.nii.gz": b"z"}, False)
"""


@pytest.mark.skipif(os.name == "nt", reason="Windows waits for an hour")
def test_an_export_clears_up_after_a_killed_one_and_not_after_one_that_is_going(tmp_path, monkeypatch):
    assert subprocess.run([sys.executable, "-c", KILLED_EXPORT, tmp_path]).returncode == 9
    assert len(list(tmp_path.rglob(".sbios-tmp-*"))) == 2
    elsewhere, long_ago = (f".sbios-tmp-{digit * 12}-00000000-1" for digit in "01")
    put(tmp_path, elsewhere, long_ago, f".sbios-tmp-{'2' * 12}", ".sbios-tmp-mine")
    os.utime(tmp_path / long_ago, (0, 0))
    replace = Path.replace

    def after_another_export(source, target):
        monkeypatch.setattr(Path, "replace", replace)
        export_files(tmp_path, {"b.png": b"b"}, False)
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", after_another_export)
    export_files(tmp_path, {"a.png": b"a"}, False)
    assert listing(tmp_path) == {"first.png", "a.png", "b.png", ".sbios-exports-files", elsewhere, ".sbios-tmp-mine"}


def test_the_pairs_of_too_many_levels_are_refused_and_not_offered(tmp_path):
    cohort = toy(n=78, shape=(3, 3, 1), missing=0)
    cohort.covariates["site"] = [f"S{i % 26}" for i in range(78)]
    result = fit(cohort.frame(), out=tmp_path / "run", **MUA | {"confounders": "site"})
    with pytest.raises(InputError, match=r"26 levels, and so 325 pairs.*at most 25 levels"):
        result.ask("pairs(site)")
    with pytest.raises(InputError, match="at most 25 levels"):
        fit(cohort.frame(), out=tmp_path / "asked", ask="pairs(site)", **MUA | {"confounders": "site"})
    assert "Pairs" not in askable(design_of(result.folder, ANYWHERE))
    assert not (tmp_path / "asked").exists() and not (result.folder / "answers").exists()


def test_a_users_copy_of_an_answer_is_neither_rewritten_nor_deleted(table, run, tmp_path):
    answers, result = run / "answers", open_run(run)
    result.ask("sex", sample=False, workers=1)
    for name in ("a-backup", "sex-2", "sex copy"):
        shutil.copytree(answers / "sex", answers / name)
    result.ask("z", sample=False, workers=1).folder.rename(answers / "for-the-paper")
    result.ask("x", sample=False, out=answers / "x", workers=1)
    own = {path: data for path, data in contents(answers).items() if path.relative_to(answers).parts[0] != "sex"}
    assert result.ask("sex", alpha=0.2, workers=1).folder == answers / "sex"
    assert result.ask("z", sample=False, workers=1).folder == answers / "z"
    fit(table, out=run, overwrite=True, **MUA)
    assert intact(own) and not (answers / "sex").exists() and not (answers / "z").exists()

    # An answer of the former run that is put back is the user's too.
    shutil.copytree(answers / "a-backup", answers / "sex")
    own |= contents(answers / "sex")
    refitted = fit(table, out=run, overwrite=True, **MUA | {"confounders": "sex"})
    assert refitted.ask("sex", workers=1).folder == answers / "sex-3" and intact(own)


def test_overwrite_follows_no_link_among_the_answers(table, run, tmp_path):
    answers, result = run / "answers", open_run(run)
    result.ask("sex", sample=False, out=tmp_path / "outside" / "sex", workers=1)
    (tmp_path / "empty").mkdir()
    answers.mkdir()
    (answers / "sex").symlink_to(tmp_path / "outside" / "sex")
    (answers / "z").symlink_to(tmp_path / "empty")
    assert result.ask("z", sample=False, workers=1).folder == answers / "z-2"
    (answers / "z-2" / "work").rename(tmp_path / "outside" / "work")
    (answers / "z-2" / "work").symlink_to(tmp_path / "outside" / "work")
    own = contents(tmp_path / "outside")
    fit(table, out=run, overwrite=True, **MUA)
    assert intact(own) and not listing(tmp_path / "empty") and not (answers / "z-2" / "t.nii.gz").exists()

    shutil.rmtree(answers)
    answers.symlink_to(tmp_path / "outside")
    with pytest.raises(InputError, match="answers is a link"):
        open_run(run).ask("z")
    fit(table, out=run, overwrite=True, **MUA)
    assert intact(own)


def test_the_answers_of_format_3_go_with_their_run_and_a_copy_stays(table, tmp_path):
    run = shutil.copytree(SAMPLES / "v3" / "asked", tmp_path / "run")
    own = contents(shutil.copytree(run / "answers" / "x", run / "answers" / "x-2"))
    fit(table, out=run, overwrite=True, **MUA)
    assert intact(own) and [path.name for path in (run / "answers").iterdir()] == ["x-2"]


def with_added_work(answer):
    """Add a permutation test, a check and a report, and return the files that must stay as they are."""
    permutation_test(answer.folder, permutations=20, workers=1)
    null_check(answer.folder, repeats=2, workers=1)
    invoke("report", answer.folder)
    names = ("permutation.npz", "work/permutations-0.bin", "report.html")
    return {answer.folder / name: (answer.folder / name).read_bytes() for name in names}


def test_asking_again_keeps_the_answers_draws_permutation_test_checks_and_report(run):
    first = ask(run, "intercept", workers=1)
    kept, more = with_added_work(first), resume(first.folder, draws=5, workers=1)
    resume(run, draws=3, workers=1)
    before = contents(first.folder)
    assert ask(run, "intercept").n_draws == ask(run, "Intercept", sample=False).n_draws == 11
    assert contents(first.folder) == before

    invoke("ask", run, "intercept", "--units", "mm", "--effect-size", "0.1")
    assert json.loads((first.folder / "summary.json").read_text())["exposures"][0]["units"].startswith("mm")
    assert (first.folder / "surely_above.nii.gz").exists()
    assert len(read_check(open_run(first.folder), "null_check", first.folder).table) == 2

    strict = ask(run, "intercept", min_cluster_size=100, workers=1)
    assert first.selected.any() and not strict.selected.any()
    assert not nib.load(first.folder / "selected.nii.gz").get_fdata().any()
    assert not (first.folder / "surely_above.nii.gz").exists()
    assert read_check(strict, "null_check", first.folder) is None
    assert len(read_check(strict.using(min_cluster_size=1), "null_check", first.folder).table) == 2

    again = ask(run, "intercept", workers=1)
    assert same_maps(again, more) and again.n_draws == 11 and intact(kept)
    assert set(contents(first.folder)) == set(before) and len(list((run / "answers").iterdir())) == 1


def test_an_answer_that_gains_a_posterior_keeps_its_permutation_test(run, tmp_path):
    bare = ask(run, "z", sample=False, workers=1)
    kept, tested = with_added_work(bare), open_run(bare.folder)
    sampled = ask(run, "z", workers=1)
    assert same_maps(sampled, ask(run, "z", out=tmp_path / "at once", workers=1))
    assert intact(kept) and sampled.folder == bare.folder and (bare.folder / "null_check_unsampled.tsv").exists()
    for result in (sampled, open_run(bare.folder)):
        np.testing.assert_array_equal(result.values("p_tfce"), tested.values("p_tfce"))
    assert (bare.folder / "p_tfce.nii.gz").exists() and (bare.folder / "pip.nii.gz").exists()


def test_more_draws_leave_the_answers_that_the_fit_asked_for_as_they_are(table, tmp_path):
    fit(table, out=tmp_path, ask="pairs(sex)", **SAMPLED)
    (answer,) = ask(tmp_path, "PAIRS( sex )", units="mm", workers=1).values()
    with_added_work(answer)
    before = contents(tmp_path / "answers")
    resume(tmp_path, draws=3, workers=1)
    assert intact(before) and set(contents(tmp_path / "answers")) == set(before)


def test_an_earlier_releases_answer_opens_and_other_options_go_beside_it(tmp_path):
    run = shutil.copytree(SAMPLES / "v3" / "asked", tmp_path / "run")
    old = contents(run / "answers")
    assert ask(run, "x", sample=False).model.is_earlier
    for _ in range(2):
        assert ask(run, "x", sample=False, alpha=0.2, workers=1).folder.name == "x-2"
    assert intact(old)
