"""What a released version stored still opens, whole. The samples come from make_samples.py."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from sbios_app.report.page import render_report
from sbios_engine import InputError, Settings, completed_image, fit, open_run, permutation_test, resume
from sbios_engine.folder import stored as runs
from sbios_engine.store import cohort as cohorts

HERE = Path(__file__).parent


@pytest.fixture(params=sorted(path.name for path in HERE.glob("v[0-9]*")))
def samples(request, tmp_path):
    return shutil.copytree(HERE / request.param, tmp_path / "samples")


def test_the_current_versions_have_samples():
    newest = HERE / f"v{runs.FORMAT_VERSION}"
    assert json.loads((newest / "collapsed" / "summary.json").read_text())["format_version"] == runs.FORMAT_VERSION
    assert json.loads((newest / "cohort" / "cohort.json").read_text())["format_version"] == cohorts.FORMAT_VERSION


@pytest.mark.parametrize("name", ["collapsed", "stopped"])
def test_a_run_opens_with_the_maps_and_tables_that_it_wrote(samples, name):
    result, written = open_run(samples / name), sorted((samples / name).glob("*.nii.gz"))
    assert result.partial == (name == "stopped")
    assert len(written) >= 10
    for path in written:
        image = result.image(path.name.removesuffix(".nii.gz"))
        np.testing.assert_allclose(image.get_fdata(), nib.load(path).get_fdata(), rtol=1e-5)
        np.testing.assert_array_equal(image.affine, nib.load(path).affine)
    regions = pd.read_csv(samples / name / "regions.tsv", sep="\t")
    np.testing.assert_allclose(result.regions()["rlar"], regions["rlar"], rtol=1e-5)
    assert result.voxel_draws(0)[1].shape == (result.posterior.n_draws, 2)
    assert completed_image(samples / name, "000")[1].get_fdata().sum() == 2


@pytest.mark.parametrize(("name", "draws"), [("collapsed", 60), ("stopped", 70)])
def test_a_run_goes_on(samples, name, draws):
    before, after = open_run(samples / name), resume(samples / name, draws=10)
    assert (after.partial, after.posterior.n_draws) == (False, draws)
    np.testing.assert_array_equal(after.rlar_draws()[: before.posterior.n_draws], before.rlar_draws())
    assert np.corrcoef(after.values("effect"), before.values("effect"))[0, 1] > 0.9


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


def test_a_surface_run_in_groups_opens_and_its_permutation_test_goes_on(tmp_path):
    folder = shutil.copytree(HERE / "v2" / "surface", tmp_path / "surface")
    result = open_run(folder)
    for name in ("effect", "t", "p_tfce"):
        written = nib.load(folder / f"{name}.L.func.gii").agg_data()
        np.testing.assert_allclose(result.image(name).data.parts["left"], written, rtol=1e-5)
    assert result.model.fits.groups.count == 12 and resume(folder, draws=10).n_draws == 60
    assert permutation_test(folder, permutations=80).values("p_tfce").min() < result.values("p_tfce").min()


@pytest.mark.parametrize("name", ["collapsed", "stopped"])
def test_a_stored_run_takes_a_permutation_test_and_keeps_its_maps(samples, name):
    before = open_run(samples / name)
    permutation_test(samples / name, permutations=40)
    after = open_run(samples / name)
    assert after.using(select="tfce").selected.any() and after.settings == before.settings
    np.testing.assert_array_equal(after.selected, before.selected)


def test_the_authors_variant_of_format_2_opens_with_its_own_draws():
    result = open_run(HERE / "v2" / "authors")
    for name in ("pip", "effect"):
        written = nib.load(HERE / "v2" / "authors" / f"{name}.nii.gz").get_fdata()
        np.testing.assert_allclose(result.image(name).get_fdata(), written, rtol=1e-5)
