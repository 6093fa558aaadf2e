"""Selection, diagnostics, the bounded record, and the summaries made from a fit."""

import io

import numpy as np
import pandas as pd
import pytest
from engine.cohorts import QUICK, of_images, toy
from scipy import ndimage

from sbios_engine import InputError, Settings, fit
from sbios_engine.files import table_text
from sbios_engine.infer import rules as selection
from sbios_engine.posterior.diagnostics import diagnose
from sbios_engine.posterior.record import Series
from sbios_engine.posterior.types import Traces
from sbios_engine.samplers.interface import P_BETA, P_BETA2, Sums


@pytest.fixture(scope="module")
def cohort():
    return toy()


@pytest.fixture(scope="module")
def result(cohort):
    return fit(cohort.frame(), atlas=cohort.atlas, **QUICK | {"draws": 128})


def test_morris_takes_the_largest_set_within_alpha():
    pip = np.array([0.5, 1.0, 0.9, 0.99, 0.8, 1.0])
    assert selection.morris(pip, np.zeros(6), 0.05).tolist() == [False, True, True, True, False, True]
    assert not selection.morris(np.full(6, 0.9), np.zeros(6), 0.05).any()


def test_the_spatial_rule_needs_the_whole_brain_test_pip_and_either_score():
    likely, q, z = np.array([True, True, True, False]), np.array([0.01, 0.5, 0.5, 0.01]), np.array([0, -6, 1, 6])
    assert selection.spatial(likely, q, z, 0.05, 0.05).tolist() == [True, True, False, False]
    assert not selection.spatial(likely, q, z, 0.06, 0.05).any()


def test_rules_change_with_no_refit(result):
    np.testing.assert_array_equal(result.using(select="pip", pip_threshold=0.8).selected, result.values("pip") > 0.8)
    matched = result.using(select="match-mua").selected
    assert matched.sum() == (result.values("q") <= 0.05).sum() > 0
    assert result.values("pip")[matched].min() >= result.values("pip")[~matched].max()
    assert result.using(alpha=0.002).selected.sum() < result.selected.sum()
    for options in ({"select": "fdr"}, {"chains": 2}, {"exposure": "age"}, {"change": (0, 500)}):
        with pytest.raises(InputError):
            result.using(**options)


def verdict(rlar, chains=4, shift=0.0, norm=None, **options):
    rng = np.random.default_rng(0)
    norm = rng.standard_normal((400, chains)) if norm is None else norm
    effect = np.zeros((1, 4, chains, 50))
    effect[0, P_BETA, 0] = shift
    effect[0, P_BETA2] = 1 + effect[0, P_BETA] ** 2
    regions = np.stack([rng.random((400, chains)), np.broadcast_to(rlar, (400, chains))], axis=-1)[:, :, None]
    traces = Traces(np.arange(1, 401), 0, {"Residual norm": norm}, regions)
    return diagnose(traces, Sums(1.0, np.empty(0), effect, np.empty(0)), 400, ("good", "tested"), Settings(**options))


def test_verdicts():
    noise = np.random.default_rng(1).random((400, 4))
    assert verdict(noise).verdict.level == "converged"
    saturated = verdict(1.0)
    assert saturated.verdict.level == "converged"
    assert np.isnan(saturated.regions.ess_bulk[0, 1])
    for stuck in (np.array([1, 1, 1, 0.5]), np.linspace(0, 1, 400)[:, None] + noise / 10):
        assert (verdict(stuck).verdict.level, verdict(stuck).slow_regions) == ("maps-stable", ("tested",))
    assert verdict(noise, shift=2).verdict.level == "not-converged"
    assert "Draw more" in verdict(noise, shift=2).verdict.advice
    assert "won't help" in verdict(noise, shift=2, method="sbiosimp").verdict.advice
    assert verdict(noise, norm=np.ones((400, 4))).verdict.level == "not-converged"
    assert verdict(noise, norm=noise + np.linspace(0, 3, 400)[:, None]).verdict.level == "not-converged"
    assert verdict(noise[:, :1], chains=1).verdict.level == "unknown"


def test_a_series_stays_bounded_and_even():
    series = Series.empty((1,))
    for iteration in range(1, 1001):
        series.offer(iteration, np.array([iteration]), most=100)
    assert len(series.rows) <= 100
    assert series.iterations[: series.size].tolist() == list(range(1, 1001, 16))
    np.testing.assert_array_equal(series.rows[: series.size, 0], series.iterations[: series.size])


def test_kept_draws_agree_with_the_running_moments_and_rlar(result):
    space = result.model.space
    draws = np.stack([result.voxel_draws(j)[1] for j in range(len(space.voxels))], axis=-1)
    assert result.voxel_draws(0)[0].tolist() == list(range(101, 229))
    np.testing.assert_allclose(draws.mean(axis=(0, 1)), result.values("effect"), atol=0.006)
    np.testing.assert_allclose(draws.std(axis=(0, 1)), result.values("effect_sd"), atol=0.006)
    np.testing.assert_allclose(result.using(effect_size=0.1).values("exceedance"), (abs(draws) > 0.1).mean(axis=(0, 1)))
    for r in range(4):
        share = (draws[..., space.region == r] != 0).mean()
        assert result.rlar_draws()[..., r].mean() == pytest.approx(share, abs=0.015)


def test_thinning_keeps_every_nth_iteration(cohort):
    thinned = fit(cohort.frame(), atlas=cohort.atlas, **QUICK | {"draws": 20, "thin": 7})
    traces = thinned.posterior.traces
    assert traces.iterations[traces.kept].tolist() == list(range(107, 241, 7))
    assert thinned.verdict.level == "unknown"


def test_region_and_cluster_tables(result, cohort):
    effect, selected = (result.image(name).get_fdata() for name in ("effect", "selected"))
    regions, clusters = result.regions(), result.clusters()
    for label, row in enumerate(regions.itertuples(), 1):
        inside = effect[(cohort.labels == label) & (selected > 0)]
        assert (row.size, row.n_positive, row.n_negative) == (120, (inside > 0).sum(), (inside < 0).sum())
        assert row.sum_negative == pytest.approx(inside[inside < 0].sum())
        assert row.rlar_low <= row.rlar <= row.rlar_high
    assert clusters["size"].sum() == selected.sum()
    assert clusters["size"].is_monotonic_decreasing
    left, right = clusters.nlargest(1, "peak_effect").iloc[0], clusters.nsmallest(1, "peak_effect").iloc[0]
    np.testing.assert_allclose([left.x, left.y, right.x, right.y], [-7, -6, 7, 6.5], atol=2.6)
    assert left.volume_mm3 == pytest.approx(15 * left["size"])


def test_a_one_voxel_region_does_not_outrank_a_large_one_with_more_evidence():
    cohort = toy()
    cohort.labels[2, 2, 1] = 9
    regions = fit(cohort.frame(), atlas=cohort.atlas, **QUICK).regions()
    assert regions.loc[regions["rlar"].idxmax(), "size"] == 1
    assert regions.sort_values("rank").index.tolist()[:3] in ([0, 3, 4], [3, 0, 4])


def test_percent_change_includes_the_mean_and_the_interaction():
    cohort = toy(n=300, missing=0)
    male = (cohort.covariates["sex"] == "M").to_numpy()
    cohort.images += (0.3 * male * (cohort.covariates["x"].to_numpy() - 50))[:, None, None, None].astype(np.float32)
    options = {"exposure": "x", "confounders": "sex,x:sex", "method": "mua", "atlas": cohort.atlas, "change": (48, 52)}
    x, y = cohort.covariates["x"].to_numpy(), cohort.images.reshape(300, -1).astype(float)

    def columns(x):
        return np.column_stack([np.broadcast_to(x, 300), male, x * male, np.ones(300)])

    before, after = (columns(value).mean(axis=0) @ np.linalg.lstsq(columns(x), y)[0] for value in (48, 52))
    cohort.images[:, 0, 0, 0] -= before[0]
    result = fit(cohort.frame(), **options)
    change = result.image("percent_change").get_fdata().ravel()
    assert np.isnan(change[0])
    np.testing.assert_allclose(change[1:], (100 * (after - before) / before)[1:], atol=1e-3)
    inside = (cohort.labels == 1).ravel() & (result.image("selected").get_fdata().ravel() > 0)
    assert result.regions()["percent_change"][0] == pytest.approx(np.nanmedian(change[inside]))


def test_names_stay_text_in_a_spreadsheet():
    names = ["=cmd|' /C calc'!A0", "+1", "-2", "@SUM(1)", " =1", "a,=1", "a\tb\n=1", "Left-Amygdala"]
    text = table_text(pd.DataFrame({"=name": names, "value": -1.5}))
    table = pd.read_csv(io.StringIO(text), sep="\t")
    assert list(table) == ["'=name", "value"]
    assert list(table["'=name"]) == [*(f"'{name}" for name in names[:5]), "a,'=1", "a b =1", "Left-Amygdala"]
    assert (table["value"] == -1.5).all()


def test_the_finding_says_how_much_and_where(result):
    effect = result.values("effect")[result.selected]
    counts = f"{len(effect)} voxels ({(effect > 0).sum()} positive, {(effect < 0).sum()} negative)"
    assert result.finding.startswith("The images are associated with x") and f" at {counts}" in result.finding
    assert all(result.model.space.region_names[r] in result.finding for r in (0, 3))


def test_the_finding_puts_the_whole_brain_test_before_a_rules_selection():
    cohort = toy(peak=0, smooth=2, seed=1)
    result = fit(cohort.frame(), atlas=cohort.atlas, method="sbios0", select="pip", pip_threshold=0.55, **QUICK)
    assert result.finding.startswith("No evidence that the images are associated with x")
    assert f"the {result.selected.sum()} voxels that this rule selects may be false" in result.finding
    bounded = f"with x (whole-brain p = {result.whole_brain_p:.3f}). The data rule out"
    assert bounded in result.using(select="calibrated").finding


def test_small_clusters_can_be_removed_from_every_output(result):
    result = result.using(select="pip", pip_threshold=0.5)
    signed = np.sign(result.image("effect_selected").get_fdata())
    expected = np.zeros(signed.shape, bool)
    for sign in (1, -1):
        labels = ndimage.label(signed == sign)[0]
        expected |= (labels > 0) & (np.bincount(labels.ravel())[labels] >= result.clusters()["size"][0])
    fewer = result.using(min_cluster_size=result.clusters()["size"][0])
    assert 0 < expected.sum() < result.selected.sum()
    np.testing.assert_array_equal(fewer.image("selected").get_fdata(), expected)
    np.testing.assert_array_equal(fewer.values("effect_selected"), fewer.values("effect") * fewer.selected)
    assert fewer.regions()[["n_positive", "n_negative"]].to_numpy().sum() == expected.sum()


def test_a_cluster_lists_its_peaks_and_its_regions():
    rng, x = np.random.default_rng(0), np.linspace(-1, 1, 200)
    ijk = np.moveaxis(np.indices((24, 6, 4)), 0, -1)
    truth = sum(height * np.exp(-((ijk - (at, 3, 2)) ** 2).sum(-1) / 12) for at, height in ((5, 6), (14, 9)))
    cohort = of_images(np.multiply.outer(x, truth) + 0.3 * rng.standard_normal((200, 24, 6, 4)), x=x)
    result = fit(cohort.frame(), exposure="x", method="mua", atlas=cohort.atlas, alpha=1e-9)
    peaks, shares = result.peaks(), result.cluster_regions()
    np.testing.assert_allclose(peaks[["cluster", "x"]], [[1, 17], [1, -1]], atol=2)
    inside = cohort.labels[result.image("selected").get_fdata() > 0]
    counts = np.sort(np.bincount(inside)[1:])[::-1]
    np.testing.assert_allclose(
        shares[["share_of_cluster", "share_of_region"]], np.c_[counts / len(inside), counts / 288]
    )
    empty = result.using(min_cluster_size=10**6)
    assert empty.peaks().empty and empty.cluster_regions().empty


def test_to_arviz_gives_the_chains_that_the_diagnostics_saw(result):
    pytest.importorskip("arviz_base")
    rlar = result.to_arviz()["posterior"]["rlar"]
    assert dict(rlar.sizes) == {"chain": 4, "draw": 128, "region": 4}
    name = result.regions()["name"][3]
    np.testing.assert_array_equal(rlar.sel(region=name, chain=2), result.rlar_draws()[:, 2, 3])
