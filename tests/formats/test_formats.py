"""What a released version stored still opens, whole. The samples come from make_samples.py."""

import gzip
import io
import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from sbios_app.report.page import render_report
from sbios_engine import InputError, Settings, ask, completed_image, fit, null_check, open_run, permutation_test, resume
from sbios_engine.folder import stored as runs
from sbios_engine.run.launch import launch
from sbios_engine.store import cohort as cohorts
from sbios_engine.studies.screen_folder import read_screen, run_of

HERE = Path(__file__).parent


RUNS = sorted(str(path.parent.relative_to(HERE)) for path in HERE.rglob("summary.json"))


@pytest.fixture(params=sorted(path.name for path in HERE.glob("v[0-9]*")))
def samples(request, tmp_path):
    copy = tmp_path / "samples"
    for name in ("cohort", "collapsed", "stopped"):
        shutil.copytree(HERE / request.param / name, copy / name)
    return copy


def contents(folder):
    return {
        path: path.read_bytes() for path in folder.rglob("[!.]*") if path.is_file() and path.name != "progress.json"
    }


def test_the_current_versions_have_samples():
    newest = HERE / f"v{runs.FORMAT_VERSION}"
    assert json.loads((newest / "collapsed" / "summary.json").read_text())["format_version"] == runs.FORMAT_VERSION
    assert json.loads((newest / "cohort" / "cohort.json").read_text())["format_version"] == cohorts.FORMAT_VERSION


@pytest.mark.parametrize("name", RUNS)
def test_every_run_opens_with_its_own_maps_tables_selection_and_words(name):
    folder = HERE / name
    result, stored = open_run(folder), json.loads((folder / "summary.json").read_text())
    assert (result.partial, result.settings.rule) == (stored["partial"], stored["selection"]["rule"])
    assert result.selected.sum() == stored["selection"]["voxels"]
    files = result.files()
    maps = [*folder.glob("*.nii.gz"), *folder.glob("*.gii")]
    assert len(maps) >= 9 or (folder / "features.tsv").exists()
    for path in maps:
        if path.suffix == ".gz":
            image = nib.Nifti1Image.from_bytes(gzip.decompress(files[path.name]))
            np.testing.assert_allclose(image.get_fdata(), nib.load(path).get_fdata(), rtol=1e-5)
            np.testing.assert_array_equal(image.affine, nib.load(path).affine)
        else:
            values = nib.GiftiImage.from_bytes(files[path.name]).agg_data()
            np.testing.assert_allclose(values, nib.load(path).agg_data(), rtol=1e-5)
    tables = {"regions.tsv": ["name", "rlar"]}
    if stored["format_version"] >= 2:
        assert result.rule_text == stored["selection"]["text"]
        # The surface samples have "subjects" for the images of a group.
        assert result.noise_text == stored["noise_model"]["text"] or result.model.fits.groups
    if stored["format_version"] >= 3:
        assert " ".join(result.findings) == stored["finding"]
        tables = {path.name: slice(None) for path in folder.glob("*.tsv") if path.name in files}
    for table, columns in tables.items():
        then, now = (pd.read_csv(source, sep="\t") for source in (folder / table, io.BytesIO(files[table])))
        pd.testing.assert_frame_equal(now[then.loc[:, columns].columns], then.loc[:, columns], check_dtype=False)


@pytest.mark.parametrize("version", sorted(path.parent.name for path in HERE.glob("*/screen")))
def test_a_screen_opens_and_so_does_a_row_of_it(tmp_path, version):
    screen = read_screen(shutil.copytree(HERE / version / "screen", tmp_path / "screen"))
    stored = pd.read_csv(screen.folder / "screen.tsv", sep="\t")
    np.testing.assert_allclose(
        screen.table[["whole_brain_p", "selected"]].astype(float), stored[["whole_brain_p", "selected"]]
    )
    assert launch(*run_of(screen, "x")).wait().selected.sum() == stored["selected"][0] > 0


@pytest.mark.parametrize("name", ["collapsed", "stopped"])
def test_a_run_has_its_draws_and_its_subjects(samples, name):
    result = open_run(samples / name)
    assert result.voxel_draws(0)[1].shape == (result.posterior.n_draws, 2)
    assert completed_image(samples / name, "000")[1].get_fdata().sum() == 2


@pytest.mark.parametrize(("name", "draws"), [("collapsed", 60), ("stopped", 70)])
def test_a_run_goes_on_by_todays_method_and_pools_no_old_draws(samples, name, draws):
    before, after = open_run(samples / name), resume(samples / name, draws=10)
    assert (after.partial, after.posterior.n_draws, after.settings.rule) == (False, draws, before.settings.rule)
    assert np.corrcoef(after.values("effect"), before.values("effect"))[0, 1] > 0.9
    assert any("fitted again by today's method" in one for one in after.warnings) == before.model.is_earlier
    anew = launch(after.settings.replace(table=samples / "cohort"), samples / "anew").wait()
    np.testing.assert_array_equal(after.rlar_draws(), anew.rlar_draws())
    if before.model.is_earlier:
        fit(samples / "cohort", exposure="x", method="mua", out=samples / name, overwrite=True)
        kept = open_run(samples / name / "earlier")
        assert kept.finding == before.finding and (kept.folder / "effect.nii.gz").exists()
        np.testing.assert_array_equal(kept.rlar_draws(), before.rlar_draws())


def test_an_earlier_run_is_left_as_it_is_unless_it_can_be_fitted_again(tmp_path):
    folder = shutil.copytree(HERE / "v3" / "collapsed", tmp_path / "run")
    shutil.rmtree(folder / "cohort")
    before = contents(folder)
    assert resume(folder).n_draws == 50
    with pytest.raises(InputError, match="needs the prepared images"):
        resume(folder, draws=10)
    assert contents(folder) == before


def test_what_is_newly_computed_on_an_earlier_run_says_so(tmp_path):
    folder = shutil.copytree(HERE / "v3" / "asked", tmp_path / "asked")
    assert "today's method" in null_check(folder, repeats=1).attrs["verdict"]
    answer = ask(folder, "site[A] - site[B]", sample=False, out=tmp_path / "answer")
    assert not answer.model.is_earlier and any("today's method" in one for one in answer.warnings)
    again = resume(folder / "answers" / "site-B-minus-site-C", draws=5)
    assert (again.n_draws, again.model.is_earlier, again.exposure_name) == (55, False, "site[B] - site[C]")


@pytest.mark.parametrize("name", ["default", "mua"])
def test_a_format_1_run_keeps_its_meaning(tmp_path, name):
    """These two were fitted with the defaults of their day."""
    folder = shutil.copytree(HERE / "v1" / name, tmp_path / name)
    stored = json.loads((folder / "summary.json").read_text())
    result = open_run(folder)
    assert Settings(**stored["settings"]).method == result.settings.method
    assert (result.settings.rule, result.settings.fits_noise) == (stored["selection"]["rule"], False)
    for path in folder.glob("*.nii.gz"):
        np.testing.assert_allclose(result.image(path.name[:-7]).get_fdata(), nib.load(path).get_fdata(), rtol=1e-5)
    with pytest.raises(InputError, match="Fit it again"):
        result.using(select="calibrated")
    report = render_report(result, folder)
    assert ("sign flips" in report) == ("near 0.5, the prior" in report) == (name == "default")
    assert "weighted by" not in report
    again = resume(folder)
    assert (again.settings, again.n_draws) == (open_run(folder).settings, result.n_draws)
    np.testing.assert_array_equal(again.selected, result.selected)


def test_a_cohort_takes_a_new_model(samples):
    result = fit(samples / "cohort", exposure="x", confounders="sex", method="mua")
    assert result.model.subjects[:2] == ("000", "001")
    np.testing.assert_allclose(
        result.image("t").get_fdata(), nib.load(samples / "collapsed" / "t.nii.gz").get_fdata(), rtol=1e-5
    )


def test_a_newer_version_is_refused_and_left_alone(samples):
    for index in (samples / "cohort" / "cohort.json", samples / "collapsed" / "summary.json"):
        index.write_text(json.dumps(json.loads(index.read_text()) | {"format_version": 99}))
    for attempt in (
        lambda: fit(samples / "cohort", exposure="x"),
        lambda: open_run(samples / "collapsed"),
        lambda: resume(samples / "collapsed"),
        lambda: fit(samples / "stopped" / "cohort", exposure="x", out=samples / "collapsed", overwrite=True),
    ):
        with pytest.raises(InputError, match=r"format version 99.*Upgrade"):
            attempt()
    assert (samples / "collapsed" / "pip.nii.gz").exists()


@pytest.mark.parametrize("version", ["v2", "v3"])
def test_a_surface_run_in_groups_takes_more_permutations_and_more_draws(tmp_path, version):
    folder = shutil.copytree(HERE / version / "surface", tmp_path / "surface")
    result = open_run(folder)
    assert permutation_test(folder, permutations=80).values("p_tfce").min() < result.values("p_tfce").min()
    assert result.model.fits.groups.count == 12 and resume(folder, draws=10).n_draws == 60
    assert open_run(folder / "earlier").permuted.permutations == 80


@pytest.mark.parametrize("name", ["collapsed", "stopped"])
def test_a_stored_run_takes_a_permutation_test_and_keeps_its_maps(samples, name):
    before = open_run(samples / name)
    permutation_test(samples / name, permutations=40)
    after = open_run(samples / name)
    assert after.using(select="tfce").selected.any() and after.settings == before.settings
    np.testing.assert_array_equal(after.selected, before.selected)
