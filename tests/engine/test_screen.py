"""A screen's rows against separate fits and plain NumPy."""

import json

import numpy as np
import pandas as pd
import pytest
from engine.cohorts import of_images, shared_noise, toy
from scipy import stats
from surfaces import sheets

from sbios_engine import InputError, Settings, fit, prepare
from sbios_engine.estimate.many_designs import PaddedDesign, fit_designs
from sbios_engine.pool import Pool, silent
from sbios_engine.scope import Scope
from sbios_engine.store.cohort import Cohort
from sbios_engine.studies.screen import run_screen
from sbios_engine.studies.screen_exposures import expand
from sbios_engine.studies.screen_folder import is_screen, read_screen, run_of

AS_DEFAULT = {"method": "mua", "select": "calibrated", "workers": 1}
N, SHAPE = 420, (12, 12, 8)


def screened(table, out, overwrite=False, **options):
    return run_screen(Settings(table=table, **options), out, overwrite=overwrite, workers=1)


def rows_of(screen):
    return {row.exposure: row for row in screen.rows}


def run_for(screen, exposure):
    options = run_of(screen, exposure)[0].changed()
    return fit(**{"noise_model": "fitted"} | options | AS_DEFAULT)


def with_gaps(values, rng, share=0.04):
    return pd.Series(values).mask(rng.random(len(values)) < share)


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """(the cohort, its prepared folder). `real` and `kind` have focal effects, and `wide` one all over."""
    rng, images = np.random.default_rng(1), shared_noise(N, SHAPE)
    real, wide, z = rng.standard_normal((3, N))
    kind, site = rng.choice(list("abc"), N), rng.choice(list("PQR"), N, p=[0.5, 0.45, 0.05])
    images[:, 1:5, 3:8, 2:6] += 0.5 * real[:, None, None, None]
    images[:, 7:11, 5:10, 2:6] += 0.9 * (kind == "b")[:, None, None, None]
    images += (20 + 0.4 * z + 0.6 * wide)[:, None, None, None]
    images[:, :, :3][rng.random(images[:, :, :3].shape) < 0.2] = np.nan
    images[site == "R", :, :, 0] = np.nan
    columns = {f"null{i}": with_gaps(rng.standard_normal(N), rng) for i in range(30)}
    columns |= {"real": with_gaps(real, rng), "kind": with_gaps(kind, rng), "half": with_gaps(real, rng, 0.5)}
    cohort = of_images(images, **columns, wide=wide, z=z, site=site)
    return cohort, prepare(cohort.frame(), out=tmp_path_factory.mktemp("large"), atlas=cohort.atlas, workers=1)


@pytest.fixture(scope="module")
def together(large, tmp_path_factory):
    options = {"exposure": "real,kind,half,wide,null*", "confounders": "z,site"}
    return screened(large[1], tmp_path_factory.mktemp("together"), **options)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    cohort, rng = toy(n=40), np.random.default_rng(0)
    more = {"score 1": with_gaps(rng.standard_normal(40), rng, 0.2), "Score/2": rng.standard_normal(40)}
    more |= {"score_flat": 1.0, "score_few": [1, 2, 3] + [None] * 37, "family": np.arange(40) // 2}
    cohort.covariates = cohort.covariates.assign(**more)
    table = cohort.write(tmp_path_factory.mktemp("small"))
    return {"table": table, "atlas": table.parent / "atlas.nii.gz", "confounders": "z"}


def test_one_pass_gives_each_design_its_own_least_squares(large):
    cohort, stored, rng = large[0], Cohort.open(large[1]), np.random.default_rng(0)
    table, rows, roots = cohort.covariates, np.arange(0, np.prod(SHAPE), 13), rng.uniform(0.5, 2, N)
    values = cohort.images.reshape(N, -1)[:, stored.layout.voxels[rows]].astype(float)
    others = np.column_stack([table["z"], table["site"] == "Q", table["site"] == "R", np.ones(N)])
    matrices = [np.column_stack([table[names], others]) for names in (["real"], ["null0", "half", "null1"])]
    cases = [np.isfinite(one).all(axis=1) for one in matrices]
    designs = [PaddedDesign.of(x[own], x.shape[1] - 4, own, roots) for x, own in zip(matrices, cases, strict=True)]
    with Pool(1) as pool:
        found = fit_designs(
            stored.batches(stored.subjects),
            rows,
            *np.full((2, len(rows)), [[20.0], [3.0]]),
            roots,
            designs,
            pool,
            silent,
        )
    for matrix, own, design, fits in zip(matrices, cases, designs, found, strict=True):
        back, e = np.linalg.inv(design.contrast.factor), matrix.shape[1] - 4
        assert (fits.count - fits.df < matrix.shape[1]).any()  # where site R is absent
        for v, y in enumerate(values.T):
            seen = own & np.isfinite(y)
            x, y = matrix[seen] * roots[seen, None], y[seen] * roots[seen]
            solution, _, rank, _ = np.linalg.lstsq(x, y, rcond=None)
            assert 3 * back @ fits.solution[:, v] == pytest.approx(solution[:e], rel=1e-5, abs=1e-6)
            assert back @ fits.inverse[..., v] @ back.T == pytest.approx(
                np.linalg.pinv(x.T @ x)[:e, :e], rel=1e-5, abs=1e-8
            )
            assert 9 * fits.residual[v] == pytest.approx(((y - x @ solution) ** 2).sum())
            assert fits.df[v] == seen.sum() - rank


def test_shared_rows_agree_with_their_runs(large, together):
    """In so small an image, another seed can move a run's own p by 0.3."""
    rows = [rows_of(together)[name] for name in ("real", "null0", "null1", "null2", "null3", "null4")]
    runs = [run_for(together, row.exposure) for row in rows]
    for row, run in zip(rows, runs, strict=True):
        assert row.shared
        assert row.n == large[0].covariates[row.exposure].notna().sum()
        assert row.mean_effect == pytest.approx(run.values("adjusted_effect").mean(), abs=0.2 * row.mean_effect_se)
    assert np.median([abs(row.whole_brain_p - run.whole_brain_p) for row, run in zip(rows, runs, strict=True)]) < 0.08
    assert rows[0].whole_brain_p <= runs[0].whole_brain_p == 0.001
    assert rows[0].selected == pytest.approx(runs[0].selected.sum(), rel=0.15)
    assert rows[0].selected > 60
    assert rows[0].strongest_region == runs[0].regions().sort_values("rank")["name"].iloc[0]


def test_a_factor_is_one_test_whatever_its_reference(large, together, tmp_path):
    row = rows_of(together)["kind"]
    other = screened(large[1], tmp_path, exposure="kind", confounders="z,site", reference="kind=c").rows[0]
    assert (row.shared, other.shared, row.joint) == (True, False, True)
    assert row.selected == pytest.approx(other.selected, rel=0.15)
    assert row.selected > 60
    assert row.strongest_region == other.strongest_region != rows_of(together)["real"].strongest_region
    assert np.isnan(row.mean_effect)
    assert run_of(together, "kind")[0].indicator == "shared"


def test_a_strong_exposure_stays_in_the_noise_of_the_others(together):
    """Were `wide` taken out of the shared null maps, the others' means would seem several times as certain."""
    nulls = together.table[4:]
    assert all(row.shared for row in together.rows[4:])
    assert stats.kstest(nulls["whole_brain_p"], "uniform").pvalue > 0.01
    assert 0.65 < (nulls["mean_effect"] / nulls["mean_effect_se"]).std() < 1.35


def test_other_subjects_or_an_overwhelming_effect_are_fitted_alone(together):
    assert [row.exposure for row in together.rows if not row.shared] == ["half", "wide"]


def test_subjects_with_other_noise_are_not_lent_to_an_exposure_that_lacks_them(tmp_path):
    rng, images = np.random.default_rng(0), shared_noise(N, SHAPE)
    images[:40] += 2 * rng.standard_normal((40, 1, 1, 1))
    a, b = rng.standard_normal((2, N))
    frame = of_images(images, a=a, b=np.where(np.arange(N) < 40, np.nan, b)).frame()
    found = run_screen(Settings(exposure="a,b", atlas="none"), tmp_path, frame=frame, workers=1)
    assert [row.shared for row in found.rows] == [True, False]


def test_unweighted_means_are_those_of_numpy(large, tmp_path):
    cohort = large[0]
    found = screened(large[1], tmp_path, exposure="null0,null1", confounders="z", noise_model="plain")
    for row in found.rows:
        x = np.column_stack([cohort.covariates[[row.exposure, "z"]], np.ones(N)])
        own, values = np.isfinite(x[:, 0]), cohort.images.reshape(N, -1).astype(float)
        slopes = [np.linalg.lstsq(x[own & ~np.isnan(y)], y[own & ~np.isnan(y)], rcond=None)[0][0] for y in values.T]
        means = np.nanmean(values[own], axis=1)
        variance = np.linalg.lstsq(x[own], means, rcond=None)[1][0] / (own.sum() - 3)
        assert row.shared
        assert row.mean_effect == pytest.approx(np.mean(slopes), rel=1e-5)
        assert row.mean_effect_se == pytest.approx(np.sqrt(variance * np.linalg.inv(x[own].T @ x[own])[0, 0]), rel=0.2)


def test_q_is_of_the_rows_and_is_not_held_up_by_a_runs_least_p(together):
    table = together.table.set_index("exposure")
    assert table["q"].to_numpy() == pytest.approx(stats.false_discovery_control(table["whole_brain_p"]))
    assert table["whole_brain_p"].min() == pytest.approx(0.001 / len(table))
    assert table.loc["wide", "q"] <= 0.001


@pytest.mark.parametrize("options", [{}, {"groups": "family"}, {"noise_model": "plain", "confounders": "z,global"}])
def test_a_row_fitted_alone_has_the_numbers_of_its_run(small, tmp_path, options):
    found = screened(**small | options, out=tmp_path, exposure="x,score 1")
    for row in found.rows:
        run = run_for(found, row.exposure)
        assert (max(row.whole_brain_p, 0.001), row.selected) == (run.whole_brain_p, run.selected.sum())
        assert row.mean_effect == pytest.approx(run.values("adjusted_effect").mean(), rel=1e-4)
        assert row.mean_effect_se == pytest.approx(run.model.sizes[0].mask.se[0], rel=1e-4)
        assert row.n == len(run.model.subjects)
    assert found.rows[0].selected > 0
    assert found.rows[1].n < found.rows[0].n == 40


def test_a_surface_is_screened(tmp_path):
    values = np.random.default_rng(0).normal(5, 1, (20, 2 * sheets.V))
    values[:, :60] += 0.05 * np.arange(20)[:, None] ** 1.5
    files = {
        side: [sheets.saved(tmp_path / f"{side}{i}.func.gii", sheets.gifti(row)) for i, row in enumerate(half)]
        for side, half in zip(("left", "right"), np.hsplit(values, 2), strict=True)
    }
    sheets.frame_of(**files).to_csv(tmp_path / "subjects.csv", index=False)
    found = screened(tmp_path / "subjects.csv", tmp_path / "out", exposure="?", mesh=sheets.write_mesh(tmp_path))
    assert found.rows[0].selected == run_for(found, "x").selected.sum() > 40


def test_what_cannot_be_fitted_says_why_and_the_folder_opens(small, tmp_path):
    found = screened(**small, out=tmp_path, exposure="score*,z")
    written = pd.read_csv(tmp_path / "screen.tsv", sep="\t").set_index("exposure")
    assert list(written.index) == ["score 1", "Score/2", "score_flat", "score_few", "z"]
    assert written["q"].notna().tolist() == [True, True, False, False, False]
    assert written["q"].max() == pytest.approx(written["whole_brain_p"].max())
    assert "constant" in written.loc["score_flat", "problem"]
    assert "3 subjects" in written.loc["score_few", "problem"]
    assert "confounder" in written.loc["z", "problem"]
    with pytest.raises(InputError, match="constant"):
        run_of(found, "score_flat")

    moved = tmp_path.rename(tmp_path.with_name(tmp_path.name + "-moved"))
    assert is_screen(moved) and not is_screen(moved / "cohort")
    pd.testing.assert_frame_equal(read_screen(moved).table, found.table)
    settings, folder = run_of(read_screen(moved), "Score/2")
    assert (settings.table, settings.exposure, folder) == (str(moved / "cohort"), ("Score/2",), moved / "runs/Score_2")
    with pytest.raises(InputError, match="outside"):
        read_screen(moved, Scope((moved / "cohort",)))
    index = json.loads((moved / "screen.json").read_text())
    for change, said in (({"format_version": 2}, "Upgrade"), ({"rows": [{"exposure": "x", "run": ".."}]}, "damaged")):
        (moved / "screen.json").write_text(json.dumps(index | change))
        with pytest.raises(InputError, match=said):
            read_screen(moved)


def test_only_its_own_files_are_replaced(small, tmp_path):
    options = small | {"out": tmp_path, "exposure": "Score/2"}
    folder = run_of(screened(**options), "Score/2")[1]
    folder.mkdir(parents=True)
    with pytest.raises(InputError, match="--overwrite"):
        screened(**options)
    assert run_of(screened(**options, overwrite=True), "Score/2")[1] != folder  # which is of the earlier screen
    (tmp_path / "screen.tsv").write_text("mine")
    with pytest.raises(InputError, match="did not write"):
        screened(**options, overwrite=True)
    assert (tmp_path / "screen.tsv").read_text() == "mine"


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"exposure": "x,nothing*"}, r"No column matches 'nothing\*'"),
        ({"exposure": "scoer 1"}, "Did you mean"),
        ({"exposure": "x", "confounders": "zz"}, "no column 'zz'"),
        ({"exposure": "x", "draws": 5}, "--draws"),
        ({}, "--exposure"),
    ],
)
def test_a_slip_stops_the_screen_and_leaves_nothing(small, tmp_path, options, said):
    with pytest.raises(InputError, match=said):
        screened(**small | options, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_patterns():
    columns = ["a1", "A2", "a10", "a*", "f.31[0]", "age", "sex"]
    assert expand(["a?", "a1", "f.*[0]"], columns) == ["a1", "A2", "a*", "f.31[0]"]
    assert expand(["a*", "*1*0", "age*sex", "spline(age)"], columns) == ["a*", "a10", "age*sex", "spline(age)"]
