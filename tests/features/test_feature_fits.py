"""Fits of profiles, regions and edges, against statistics that are worked out apart."""

import os
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import tfce
from scipy import sparse, stats
from scipy.sparse import csgraph
from statsmodels.stats.multitest import fdrcorrection_twostage

from sbios_app import save_figure
from sbios_app.figures.layers import Layer, paint_layers
from sbios_app.figures.layouts import BrainLayout
from sbios_app.figures.projections import projection
from sbios_app.figures.surfaces import model_scene
from sbios_engine import InputError, fit, open_run, permutation_test, prepare, resume, screen
from sbios_engine.infer.permutation import Enhancer
from sbios_engine.result.reasons import why_unselected

N, RNG = 40, np.random.default_rng(0)
TABLE = pd.DataFrame({"subject": [f"s{i}" for i in range(N)], "x": RNG.normal(size=N), "other": RNG.normal(size=N)})
QUICK = {"exposure": "x", "warmup": 20, "draws": 30, "chains": 2, "workers": 1}
NETWORKS = pd.DataFrame({"name": list("abcdefghijkl"), "network": list("XY") * 6})


def with_effect(effect):
    return RNG.normal(size=(N, *effect.shape)) + np.multiply.outer(TABLE["x"].to_numpy(), effect)


def kinds():
    """Each kind's options, its values as (subjects, features), and the features that have an effect."""
    effect = np.zeros((2, 30))
    effect[1, 10:18] = 2
    profiles = with_effect(effect)
    yield "profiles", ({"features": profiles}, profiles.reshape(N, -1), effect.ravel() > 0)
    effect = np.array([0, 2, 0, 0, -2, 0, 2, 0.0])
    regions = with_effect(effect) * [1e6, 1e-4, 1, 1e6, 1e6, 1e6, 1, 1e-4]
    yield "regions", ({"features": regions}, regions, effect != 0)
    effect = np.zeros((12, 12))
    effect[2, 5:] = effect[0, 1] = 2
    upper, at = np.triu(with_effect(effect), 1), np.triu_indices(12, 1)
    yield "edges", ({"features": upper + upper.swapaxes(1, 2), "labels": NETWORKS}, upper[:, *at], effect[at] > 0)


KINDS = dict(kinds())


@pytest.fixture(scope="module", params=KINDS)
def fitted(request, tmp_path_factory):
    options, values, true = KINDS[request.param]
    folder = tmp_path_factory.mktemp(request.param)
    return fit(TABLE, out=folder, **QUICK, **options), values, true


def test_the_table_has_each_features_own_regression_and_the_effect_is_found(fitted):
    result, values, true = fitted
    table = pd.read_csv(result.folder / "features.tsv", sep="\t")
    lines = [stats.linregress(TABLE["x"], own) for own in values.T]
    assert list(table) == ["name", *result.map_names]
    np.testing.assert_allclose(table["t"], [line.slope / line.stderr for line in lines], atol=1e-4)
    assert table["selected"][true].all() and table["selected"][~true].sum() <= 2
    np.testing.assert_allclose(table["effect"][true], np.array([line.slope for line in lines])[true], rtol=0.25)
    name = table["name"][true].iloc[0]
    assert np.allclose(result.subject_values(name)["value"], values[:, true.argmax()], rtol=1e-5)


def test_a_run_resumes_answers_and_is_permuted(fitted):
    result, _, true = fitted
    assert resume(result.folder, draws=10, workers=1).n_draws == 40
    assert result.ask("x > 0", sample=False, workers=1).selected.sum() >= (true.sum() + 1) // 2
    permutation_test(result.folder, permutations=40, workers=1)
    table = pd.read_csv(result.folder / "features.tsv", sep="\t")
    assert (table["p_tfce"][true] <= 0.05).all() and table["p_tfce"][~true].median() > 0.5


def test_a_click_on_a_chart_finds_the_feature_that_is_drawn_there(fitted, tmp_path):
    result = fitted[0]
    scene, (painting,) = model_scene(result.model), paint_layers(result, [Layer.usual("effect")])
    voxel = scene.voxel_of(result.strongest)
    tiles = BrainLayout().suited_to(scene, [painting]).tiles(scene, voxel, False)
    (shown,) = (view for tile in tiles if (view := projection(scene, tile)).point(voxel))
    x, y, colours = shown.sketch(painting).coloured_dots(painting.colours)
    if not len(x):
        rows, columns = np.nonzero(shown.codes(painting, 1.0))
        x, y, _ = *shown.tile.point((0, columns, rows)), colours
    else:
        x, y = (along[np.isin(colours, painting.colours)] for along in (x, y))
    clicked = {int(scene.positions[shown.voxel_at(*point, painting)]) for point in zip(x, y, strict=True)}
    in_view = result.selected & (result.model.space.region == 1) if shown.tile.kind == "profile" else result.selected
    assert clicked == set(np.flatnonzero(in_view))
    caption = save_figure(result, tmp_path / "a.svg")
    assert "voxel" not in caption and "Slices" not in caption


def test_edges_are_written_as_matrices_too():
    result = fit(TABLE, exposure="x", method="mua", workers=1, **KINDS["edges"][0])
    matrix, table = pd.read_csv(result.folder / "t.tsv", sep="\t", index_col=0), result.features().set_index("name")
    assert matrix.loc["c", "g"] == matrix.loc["g", "c"] == pytest.approx(table.loc["c -- g", "t"], rel=1e-5)
    pd.testing.assert_frame_equal(result.image("t"), matrix, check_dtype=False, check_names=False)
    assert result.regions()["size"].tolist() == [15, 36, 15]

    # TFCE and clusters through the nodes, against the same on the whole graph of edges that share one.
    space, t = result.model.space, np.float32(RNG.normal(size=66) * 2)
    ends = space.grid.ends[space.voxels]
    graph = sparse.csr_array(np.equal.outer(ends, ends).any(axis=(1, 3)) & ~np.eye(66, dtype=bool))
    enhancer = Enhancer.of(space, 38.0)
    whole = np.abs(tfce.tfce(t, adjacency=(graph.indptr, graph.indices), E=0.5, H=2.0))
    np.testing.assert_allclose(enhancer._tfce(t), whole, rtol=1e-4)
    above = (t * sign > enhancer.threshold for sign in (1, -1))
    assert len(enhancer._clusters(t)[1]) == sum(csgraph.connected_components(graph[one][:, one])[0] for one in above)


def test_with_no_neighbours_the_default_and_a_screen_are_benjamini_hochberg(tmp_path):
    values = with_effect(np.linspace(0, 0.7, 30))
    values[3, 5], values[:, 7] = np.nan, 0
    cohort = prepare(TABLE, features=values, out=tmp_path / "cohort", workers=1)
    result = fit(cohort, **QUICK)
    table = result.features()
    assert table["coverage"][5] == 39 / 40 and table["mask"][7] == 0 and np.isnan(table["t"][7])
    kept = [np.isfinite(own) for own in values.T]
    p = [
        stats.pearsonr(TABLE["x"][seen], own[seen]).pvalue
        for own, seen in zip(values.T, kept, strict=True)
        if own.any()
    ]
    passing = fdrcorrection_twostage(p, 0.05, method="bh")[0] & (np.array(p) <= 0.05)
    assert 5 < result.selected.sum() < 25 and np.array_equal(result.selected, passing)
    assert any("nothing is smoothed" in note for note in result.model.remarks.notes)
    row = screen(cohort, exposure="x,other", workers=1).set_index("exposure").loc["x"]
    assert row["selected"] == result.selected.sum()


def test_noise_among_many_effects_has_a_low_pip():
    values, x = with_effect(np.r_[np.full(18, 2.0), 0, 0]), TABLE["x"] - TABLE["x"].mean()
    values[:, 18:] -= np.outer(x, x @ values[:, 18:]) / (x @ x)
    pip = fit(TABLE, features=values, **QUICK).values("pip")
    assert pip[:18].min() > 0.99 and pip[18:].max() < 0.1


def test_many_strong_features_help_a_weak_one_only_if_its_own_p_is_small():
    p = np.r_[np.full(17, 1e-6), 0.047, 0.1, 0.9]
    x = stats.zscore(TABLE["x"].to_numpy())
    noise = np.random.default_rng(1).uniform(size=(N, len(p)))
    noise = stats.zscore(noise - np.outer(x, x @ noise) / N)
    result = fit(TABLE, features=noise + np.outer(x, stats.t.isf(p / 2, N - 2) / (N - 2) ** 0.5), **QUICK)
    assert (result.values("q") <= 0.05).sum() == 17
    assert result.selected.tolist() == [True] * 18 + [False] * 2
    assert why_unselected(result, 18) == "its own p is above 0.05"


def test_a_run_is_not_resumed_on_features_that_have_changed(tmp_path):
    frame = pd.DataFrame(with_effect(np.ones(2)), TABLE["subject"], ["a", "b"])
    frame.to_csv(tmp_path / "f.csv")
    fit(TABLE, features=tmp_path / "f.csv", out=tmp_path / "run", **QUICK)
    (-frame).to_csv(tmp_path / "f.csv")
    with pytest.raises(InputError, match=r"changed.*\n.*f.csv"):
        resume(tmp_path / "run", draws=10)
    assert open_run(tmp_path / "run").values("t").min() > 0


@pytest.mark.skipif("SBIOS_TEST_DATA" not in os.environ, reason="needs the public data")
def test_real_profiles_give_the_same_t_as_images_wide_or_long(tmp_path):
    path = Path(os.environ["SBIOS_TEST_DATA"]) / "ms_tracts" / "subjects.csv"
    table = pd.read_csv(path)
    values = pd.DataFrame([nib.load(path.parent / name).get_fdata().ravel() for name in table["image"]])
    table.join(values.add_prefix("fa_")).to_csv(tmp_path / "wide.csv", index=False)
    kept = ["subject", "visit", "diagnosis", "sex"]
    long = table[kept].join(values).melt(kept, var_name="node", value_name="fa")
    long.assign(tract="CC").sample(frac=1, random_state=0).to_csv(tmp_path / "long.csv", index=False)
    model = {"exposure": "diagnosis", "confounders": "sex", "groups": "subject", "method": "mua", "workers": 1}
    expected = fit(path, **model).image("t").get_fdata().ravel()
    for source, features in (
        (tmp_path / "wide.csv", "fa_*"),
        (path, tmp_path / "long.csv"),
        (tmp_path / "long.csv", "fa"),
    ):
        np.testing.assert_allclose(fit(source, features=features, **model).values("t"), expected, rtol=1e-5)


def test_lists_serve_for_columns_matrices_and_networks():
    values = np.random.default_rng(1).normal(size=(N, 3, 3))
    values += values.transpose(0, 2, 1)
    model = {"exposure": "x", "method": "mua", "workers": 1}
    edges = fit(TABLE, features=list(values), labels=["X", "Y", "X"], **model)
    assert edges.regions()["name"].tolist() == ["X -- X", "X -- Y"]
    columns = fit(TABLE.assign(**{"a, b": values[:, 0, 1], "c": values[:, 0, 2]}), features=["a, b", "c"], **model)
    np.testing.assert_allclose(columns.values("t"), edges.features()["t"][:2], rtol=1e-5)


@pytest.mark.parametrize("confounders", ["", "global"])
def test_a_fit_warns_of_a_subject_with_no_data(confounders):
    frame = pd.DataFrame(np.random.default_rng(1).normal(size=(N, 3)), TABLE["subject"], list("abc")).drop("s7")
    result = fit(TABLE, features=frame, exposure="x", confounders=confounders, method="mua", workers=1)
    assert sum("Left out 1 subject" in warning and "s7" in warning for warning in result.warnings) == 1


def test_features_of_two_units_do_not_make_a_subject_look_rescaled():
    values = np.random.default_rng(1).normal(10, 1, (N, 60)) * np.repeat([1e-6, 1], 30)
    values[3, -2:], values[5] = np.nan, 10 * values[5]
    result = fit(TABLE, features=values, exposure="x", method="mua", workers=1)
    (warning,) = (warning for warning in result.warnings if "check their units" in warning)
    assert "s5 " in warning and "s3 " not in warning
