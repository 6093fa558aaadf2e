"""A result outside its folder: as BIDS derivatives, at a prompt, and in a notebook."""

import base64
import gzip
import json
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from cli.invoking import invoke
from engine.cohorts import toy

from sbios_engine import InputError, fit, open_run

SURFACE = Path(__file__).parents[1] / "formats" / "v2" / "surface"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    cohort = toy(n=90)
    cohort.covariates["site"] = ["<b>", "年龄", "体重"] * 30
    table = cohort.frame().assign(subject=[f"secret{i}" for i in range(90)])
    options = {"warmup": 20, "draws": 50, "exclude": "secret7", "workers": 1}
    return fit(table, exposure="x,site", atlas=cohort.atlas, out=tmp_path_factory.mktemp("run"), **options)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_bids_maps_are_named_as_nilearn_names_them(run, tmp_path):
    from nilearn.glm import save_glm_to_bids
    from nilearn.glm.second_level import SecondLevelModel

    invoke("export", run.folder, "--bids", "--out", tmp_path / "ours")
    rng = np.random.default_rng(0)
    images = [nib.Nifti1Image(rng.normal(size=(4, 4, 4)), np.eye(4)) for _ in range(6)]
    model = SecondLevelModel(mask_img=nib.Nifti1Image(np.ones((4, 4, 4), "u1"), np.eye(4)), minimize_memory=False)
    model.fit(images, design_matrix=pd.DataFrame({"x": rng.normal(size=6), "intercept": 1.0}))
    save_glm_to_bids(model, "x", out_dir=tmp_path / "theirs")
    theirs = {path.name for path in (tmp_path / "theirs").rglob("contrast-*statmap.nii.gz")}
    assert len(theirs) == 5 and theirs <= {path.name for path in (tmp_path / "ours" / "group").iterdir()}


def test_bids_has_every_exposure_with_sidecars_and_no_subject(run, tmp_path):
    invoke("export", run.folder, "--bids", "--alpha", "0.01", "--out", tmp_path)
    assert json.loads((tmp_path / "dataset_description.json").read_text())["DatasetType"] == "derivative"
    effects = {}
    for path in tmp_path.glob("group/*_statmap.nii.gz"):
        assert re.fullmatch(r"contrast-[A-Za-z0-9]+_stat-[A-Za-z0-9]+_statmap\.nii\.gz", path.name)
        sidecar = json.loads(path.with_name(path.name.replace(".nii.gz", ".json")).read_text())
        if "stat-effect_" in path.name:
            effects[sidecar["Contrast"]] = nib.load(path).get_fdata()
    assert set(effects) == {*run.exposures, "site"}
    for name, written in effects.items():
        np.testing.assert_allclose(written, run.using(name).image("effect").get_fdata())
    selected = nib.load(tmp_path / "group" / "contrast-x_stat-selected_statmap.nii.gz").get_fdata()
    assert selected.sum() == run.using(alpha=0.01).selected.sum() != run.selected.sum()
    for path in filter(lambda path: path.is_file(), tmp_path.rglob("*")):
        content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        assert b"secret" not in content and str(run.folder).encode() not in content


def test_bids_of_a_surface_names_its_hemisphere_and_spares_the_users_description(tmp_path):
    invoke("export", SURFACE, "--bids", "--out", tmp_path / "new")
    written = nib.load(tmp_path / "new" / "group" / "hemi-L_den-36_contrast-x_stat-variance_statmap.func.gii")
    np.testing.assert_allclose(
        written.agg_data(), nib.load(SURFACE / "effect_sd.L.func.gii").agg_data() ** 2, rtol=1e-4
    )
    (tmp_path / "dataset_description.json").write_text("mine")
    with pytest.raises(InputError, match="dataset_description"):
        invoke("export", SURFACE, "--bids", "--overwrite", "--out", tmp_path)
    assert (tmp_path / "dataset_description.json").read_text() == "mine" and not (tmp_path / "group").exists()


def test_bids_sidecars_give_the_groups_the_verdict_and_each_estimates_units(tmp_path):
    table = toy(n=40).frame().assign(family=np.arange(40) // 2)
    result = fit(table, exposure="x", groups="family", warmup=10, draws=20, out=tmp_path / "run", workers=1)
    invoke("export", result.folder, "--bids", "--out", tmp_path / "bids")
    sidecar = json.loads((tmp_path / "bids" / "group" / "contrast-x_stat-adjustedSe_statmap.json").read_text())
    assert (sidecar["GroupedBy"], sidecar["NumberOfGroups"], sidecar["NumberOfImages"]) == ("family", 20, 40)
    assert (sidecar["Units"], sidecar["Convergence"]) == (result.units, result.verdict.headline)


def test_a_result_shows_its_finding_a_figure_and_its_regions(run):
    for result in (run, run.using("site"), run.using(1), open_run(SURFACE)):
        assert result.finding in repr(result) and len(repr(result)) < 3000
        page = result._repr_html_()
        assert base64.b64decode(re.search(r"base64,([^\"]+)", page)[1]).startswith(b"\x89PNG")
        assert "<td>" in page and "<b>" not in page


def test_a_fit_shows_progress_only_in_a_notebook(monkeypatch):
    shown = []
    line = SimpleNamespace(update=lambda content, raw: shown.append(content["text/plain"]))
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=lambda *_, **__: line))
    for shell in (None, SimpleNamespace(kernel=object())):
        monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda shell=shell: shell))
        fit(toy(n=30).frame(), exposure="x", method="mua", workers=1)
        assert shown[-1:] == ([] if shell is None else ["Finished"])
