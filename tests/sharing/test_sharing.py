"""What docs/security.md calls shareable holds no single subject's image or values.

The runs in format3/ were stored in that format, and have lost their maps to save room. In both, s13 is alone at the
reference site. The first has the model `spline(age, 2)` with `born,score,site`, and the second `site`.
"""

import gzip
import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from cli.invoking import invoke
from surfaces.sheets import V, cifti, cortex, gifti, saved, write_mesh

from sbios_app import save_figure
from sbios_app.report.page import render_report
from sbios_app.state import exports
from sbios_engine import InputError, fit, open_run, screen

N, RNG = 24, np.random.default_rng(1)
VALUES = np.float32(RNG.normal(10, 1, (N, 2 * V)))
TABLE = pd.DataFrame(
    {
        "subject": [f"s{i}" for i in range(N)],
        "age": RNG.permutation(np.linspace(20.37, 93.41, N).round(2)),
        "born": [f"{1940 + i}-03-17" for i in RNG.permutation(N)],
        "score": [7654.3, *RNG.random(N - 1)],
        "site": [*"BC" * 11, "B", "D"],
    }
)
VOLUMES = TABLE.assign(image=[nib.Nifti1Image(row.reshape(7, 7, 8), np.eye(4)) for row in VALUES])
OWN_VALUES = ("20.37", "93.41", "-03-17", "7654.3")
QUICK = {"method": "mua", "workers": 1}


def shareable(folder):
    private = {"work", "cohort", "inputs", "subjects.tsv"}
    return [path for path in folder.rglob("*") if path.is_file() and not private & set(path.relative_to(folder).parts)]


def arrays_in(path):
    if path.suffix == ".npz":
        with np.load(path) as members:
            return [members[name] for name in members if members[name].dtype.kind == "f"]
    if path.name.endswith((".nii", ".nii.gz")):
        return [nib.load(path).get_fdata().ravel()]
    if path.name.endswith(".L.func.gii"):
        return [np.concatenate([nib.load(str(path).replace(".L.", side)).agg_data() for side in (".L.", ".R.")])]
    if path.name == "features.tsv":
        return [pd.read_csv(path, sep="\t").select_dtypes(float).to_numpy().T]
    return []


def recovered(folder, image):
    """Return the share of an image's variance that the best sum of all the shareable maps gives back."""
    order, maps = open_run(folder).model.space.voxels, [np.ones(len(image))]
    for path in shareable(folder):
        for array in arrays_in(path):
            if array.shape[-1:] == image.shape:
                rows = np.nan_to_num(array.reshape(-1, len(image)))
                maps.extend(rows[:, np.argsort(order)] if path.suffix == ".npz" else rows)
    maps = np.array(maps).T
    return 1 - np.var(image - maps @ np.linalg.lstsq(maps, image, rcond=1e-6)[0]) / np.var(image)


def quoted(folder):
    """Return the subjects' own values that any shareable file has, as text or as a number."""
    found = set()
    for path in shareable(folder):
        content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        if path.suffix != ".tsv":  # whose many digits match by chance
            found |= {value for value in OWN_VALUES if value.encode() in content}
        for array in arrays_in(path):
            found |= {value for value in (20.37, 93.41) if (array == value).any()}
    return found


def inputs_of(kind, folder):
    if kind == "volume":
        return {"table": VOLUMES, "atlas": "none"}
    if kind == "features":
        return {"table": TABLE, "features": VALUES}
    if kind == "surface":
        table = TABLE.assign(left=[gifti(row[:V]) for row in VALUES], right=[gifti(row[V:]) for row in VALUES])
    else:
        axes = nib.cifti2.ScalarAxis(["map"]), cortex("Left") + cortex("Right")
        table = TABLE.assign(image=[saved(folder / f"{i}.dscalar.nii", cifti(VALUES[i], *axes)) for i in range(N)])
    return {"table": table, "mesh": write_mesh(folder), "atlas": "none"}


@pytest.mark.parametrize("kind", ["volume", "surface", "cifti", "features"])
def test_no_sum_of_a_runs_maps_gives_back_a_subject_who_is_alone_at_a_site(tmp_path, kind):
    inputs = inputs_of(kind, tmp_path)
    result = fit(inputs.pop("table"), exposure="age", confounders="site", out=tmp_path / "run", **inputs, **QUICK)
    invoke("export", result.folder, "--out", result.folder / "exported")
    assert recovered(result.folder, VALUES[-1]) < 0.3
    assert (
        "confounder:site[C]" in result.map_names and "No map is written for site[D]" in result.model.remarks.notes[-1]
    )
    with pytest.raises(InputError, match="withheld"):
        result.image("confounder:site[D]")
    slopes = np.linalg.lstsq(pd.get_dummies(TABLE[["age", "site"]]).to_numpy(float), VALUES, rcond=None)[0][0]
    np.testing.assert_allclose(result.values("mua_effect"), slopes[result.model.space.voxels], atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"exposure": "age", "confounders": "site", "reference": "site=D", "ask": "site[B] - site[C]"},
        {"exposure": "age,site", "ask": "site"},
        {"exposure": "age", "confounders": "site", "method": "collapsed", "warmup": 10, "draws": 20},
    ],
)
def test_nor_do_those_of_a_lone_reference_a_lone_exposure_an_answer_or_a_posterior(tmp_path, options):
    fit(VOLUMES, atlas="none", out=tmp_path, **QUICK | options)
    assert recovered(tmp_path, VALUES[-1]) < 0.3


def test_a_lone_level_is_named_also_where_another_subject_has_no_data():
    features = pd.DataFrame(VALUES[:, :8], columns=list("abcdefgh")).assign(subject=TABLE["subject"])
    result = fit(TABLE, features=features[1:], exposure="site", **QUICK)
    assert set(result.model.remarks.dropped_subjects) == {"s0", "s23"}
    assert "give back their image: s23" in " ".join(result.warnings)


def test_a_subject_far_out_in_the_exposure_is_kept_and_named():
    assert "own image, far out in the exposure: s0" in " ".join(fit(VOLUMES, exposure="score", **QUICK).warnings)


def test_the_measure_of_recovery_sees_a_subjects_map(tmp_path):
    result = fit(VOLUMES, exposure="age", confounders="site", atlas="none", out=tmp_path, **QUICK)
    shutil.copy(tmp_path / "work" / "private.npz", tmp_path)
    assert recovered(result.folder, VALUES[-1]) > 0.99 and quoted(result.folder) == {20.37, 93.41}


def test_an_answer_uses_the_withheld_maps_and_a_run_opens_without_them(tmp_path):
    table = VOLUMES.assign(site=[*"BC" * 11, "D", "D"])
    run = fit(table, exposure="age", confounders="site", change=(40, 50), atlas="none", out=tmp_path, **QUICK)
    means = np.linalg.lstsq(pd.get_dummies(table[["age", "site"]]).to_numpy(float), VALUES, rcond=None)[0]
    answer = open_run(tmp_path).ask("site[D] - site[C]")
    np.testing.assert_allclose(answer.values("effect"), (means[3] - means[2])[run.model.space.voxels], atol=1e-5)
    assert np.isfinite(open_run(tmp_path).using(change=(21, 93)).values("percent_change")).all()

    files = run.files()
    (tmp_path / "work" / "private.npz").unlink()
    with pytest.raises(InputError, match=r"private\.npz is missing"):
        open_run(tmp_path)
    shutil.rmtree(tmp_path / "work")
    assert open_run(tmp_path).files() == files
    with pytest.raises(InputError, match="work/"):
        open_run(tmp_path).using(change=(41, 50))


def test_no_shareable_file_has_an_extreme_age_a_date_or_an_outlier(tmp_path):
    options = {"exposure": "spline(age),spline(born, 2)", "confounders": "score", "ask": "nonlinear(born)"}
    result = fit(VOLUMES, atlas="none", out=tmp_path, **options, **QUICK)
    invoke("export", tmp_path, "--bids", "--out", tmp_path / "bids")
    (tmp_path / "caption.txt").write_text(save_figure(result.using(3), tmp_path / "figure.svg", dpi=50), "utf-8")
    assert "s0 (high)" in " ".join(result.warnings) and not quoted(tmp_path)


def test_a_screen_quotes_no_cell_and_leaves_out_a_lone_level(tmp_path):
    unclear = [f"{1 + i % 12:02d}/03/{1940 + i}" for i in range(N)]
    table = VOLUMES.assign(change=[-93.41, *range(1, N)], mixed=["about 7654.3", *range(1, N)], unclear=unclear)
    exposures = "spline(age),born,score,site,log(change),mixed,unclear"
    rows = screen(table, exposure=exposures, atlas="none", out=tmp_path, workers=1).set_index("exposure")
    assert rows["n"]["site"] == N - 1 and all("s0" in rows["problem"][name] for name in ("log(change)", "mixed"))
    text = (tmp_path / "screen.tsv").read_text("utf-8") + (tmp_path / "screen.json").read_text("utf-8")
    assert "day first" in text and not [value for value in (*OWN_VALUES, "/1940", "1940-") if value in text]


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(Path(__file__).parent / "format3", tmp_path / "stored")


@pytest.mark.parametrize("with_work", [True, False])
def test_what_is_exported_from_a_stored_run_is_as_safe(stored, tmp_path, with_work):
    folder, out = stored / "confounder", tmp_path / "out"
    assert quoted(folder) >= set(OWN_VALUES)
    if not with_work:
        shutil.rmtree(folder / "work")
    invoke("export", folder, "--out", out)
    invoke("export", folder, "--bids", "--out", out / "bids")
    result = open_run(folder)
    if with_work:
        (out / "report.html").write_text(render_report(result, folder), "utf-8")
        result.ask("born", out=out / "answer")
    assert not quoted(out) and not list(out.glob("confounders/*site*")) and list(out.glob("confounders/*born*"))
    assert result.using(1).units == "image units, for age at knot 2 against its lowest"
    assert any("far from the rest, which are used as they are: s0. " in warning for warning in result.warnings)


@pytest.mark.parametrize("with_work", [True, False])
def test_a_stored_run_of_a_lone_level_opens_and_exports_nothing(stored, tmp_path, with_work):
    folder, out = stored / "exposure", tmp_path / "out"
    if not with_work:
        shutil.rmtree(folder / "work")
    result = open_run(folder)
    assert " ".join(result.findings) == json.loads((folder / "summary.json").read_text())["finding"]
    for export in (
        lambda: result.save(out),
        lambda: invoke("export", folder, "--bids", "--out", out),
        lambda: render_report(result, folder),
        lambda: save_figure(result, out / "figure.png"),
        lambda: exports.one_map(result, folder, "t"),
    ):
        with pytest.raises(InputError, match="give back that subject's image"):
            export()
    assert not out.exists()
