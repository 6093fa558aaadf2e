"""The finding belongs to the data: not to the seed, and not to the draws that come after it."""

import itertools
import json

import numpy as np
import pytest
from engine.cohorts import of_images, shared_noise

from sbios_app.report.page import render_report
from sbios_engine import InputError, fit, screen
from sbios_engine.estimate.least_squares import random_contrasts
from sbios_engine.infer import analysis
from sbios_engine.infer.calibration import Calibration
from sbios_engine.infer.null_maps import NullMixtures
from sbios_engine.infer.votes import Votes, lengths
from sbios_engine.lanes import Scratch
from sbios_engine.result.result import Result
from sbios_engine.result.unsampled import without_sampling
from sbios_engine.space.grid import Grid
from sbios_engine.space.space import Space

SHAPE = (14, 14, 10)
DEFAULT = {"exposure": "x", "method": "mua", "noise_model": "fitted", "select": "calibrated", "workers": 1}
LINE = Space(Grid.of((400, 1, 1), np.eye(4)), np.arange(400), np.zeros(400, int), ("All",), "none", False)


def study(n, seed=1):
    """Half of the brain has a modest effect, in noise that the whole brain shares."""
    x, truth = np.random.default_rng(seed).permutation(np.linspace(-1.7, 1.7, n)), np.zeros(SHAPE)
    truth[:7], truth[11:, :4, :4] = 5 / np.sqrt(n), -7 / np.sqrt(n)
    return of_images(shared_noise(n, SHAPE, seed) + np.multiply.outer(x, truth), x=x, unit=np.arange(n) // 2)


def least_dice(selections):
    return min(2 * (a & b).sum() / (a.sum() + b.sum()) for a, b in itertools.combinations(selections, 2))


@pytest.mark.parametrize(("n", "options"), [(30, {}), (240, {}), (240, {"groups": "unit"})])
def test_seeds_the_atlas_and_the_order_of_rows_give_nearly_one_selection(n, options):
    cohort = study(n)
    results = [fit(cohort.frame(), atlas=cohort.atlas, seed=seed, **DEFAULT, **options) for seed in range(3)]
    results.append(fit(cohort.frame()[::-1], atlas="none", **DEFAULT, **options))
    selections = [result.image("selected").get_fdata() > 0 for result in results]
    assert selections[0].sum() > 300 and least_dice(selections) > 0.93


def test_a_sample_of_mixtures_gives_what_all_of_them_do(monkeypatch):
    cohort = study(30)
    every = fit(cohort.frame(), atlas=cohort.atlas, **DEFAULT)
    monkeypatch.setattr(analysis, "_PLANTED_VALUES", 0)
    some = fit(cohort.frame(), atlas=cohort.atlas, **DEFAULT)
    p, sampled = (result.inference.calibration.p for result in (every, some))
    assert not np.array_equal(p, sampled)
    assert least_dice([every.selected, some.selected]) > 0.97


def test_null_maps_hold_just_their_share_of_a_shared_pattern():
    rng = np.random.default_rng(0)
    design, pattern = np.full((500, 1), 500**-0.5), rng.standard_normal(500)
    pattern -= pattern.mean()
    for _ in range(3):
        contrasts = random_contrasts(rng.standard_normal((500, 96)), design, pattern[None])
        assert np.mean((pattern @ contrasts) ** 2) == pytest.approx(pattern.var(ddof=1))
        np.testing.assert_allclose(design.T @ contrasts, 0, atol=1e-12)


def test_the_cluster_rule_drops_specks_and_never_a_large_cluster_or_a_significant_peak():
    p, familywise = np.ones(400), np.ones(400)
    p[:300], p[310:330], p[340:343], p[350:353], familywise[351] = 1e-6, 1e-6, 1e-6, 1e-6, 0.04
    calibration = Calibration(p, 1.0, 2.0, false_peaks=np.full(400, 9.0), familywise=familywise, kernel_size=5)
    assert np.flatnonzero(calibration.selected(LINE, 0.05)).tolist() == [*range(300), *range(310, 330), 350, 351, 352]


def test_a_whole_brain_test_that_rests_on_a_peak_shows_that_peak():
    familywise = np.where(np.arange(400) == 7, 0.02, 1)
    calibration = Calibration(np.full(400, 0.3), 1.0, 2.0, false_peaks=np.ones(400), familywise=familywise)
    assert np.flatnonzero(calibration.finding(LINE, 0.05, 0.04, 0.5)).tolist() == [7]
    assert not calibration.finding(LINE, 0.05, 0.06, 0.5).any()


def test_many_directions_held_in_bytes_score_as_floats_do():
    rng, voxels = np.random.default_rng(0), np.arange(1400)
    added, votes = (
        rng.standard_normal((6, 1400), np.float32),
        Votes(Grid.of((14, 10, 10), np.eye(4)).smoother(voxels, 2), 2, 0.3, False),
    )
    packed = NullMixtures(rng.standard_normal((30, 1400), np.float32), 6, 0).z(np.arange(16), Scratch(), added)
    z = np.array([own.copy() for own in packed])
    assert np.mean((z - added[..., None]) ** 2) == pytest.approx(1, abs=0.02)
    np.testing.assert_allclose(
        votes.scores(packed, lengths(packed, Scratch()), Scratch())[:, 3], votes.score(z[..., 3]), atol=1e-3
    )


@pytest.fixture(scope="module")
def sampled(tmp_path_factory):
    cohort = study(60, seed=2)
    cohort.images[:, 3, 3, 3] -= 3 * cohort.covariates["x"].to_numpy()  # against all of its neighbours
    folder = tmp_path_factory.mktemp("stable")
    return fit(cohort.frame(), atlas=cohort.atlas, exposure="x", warmup=50, draws=50, workers=1, out=folder)


def test_the_finding_is_final_before_the_first_draw(sampled):
    early = Result(sampled.model, None, without_sampling(sampled.settings))
    assert early.finding == sampled.finding
    for table, columns in (("clusters", ["size", "x", "y", "z", "region"]), ("regions", ["n_positive", "n_negative"])):
        assert getattr(early, table)()[columns].equals(getattr(sampled, table)()[columns])
    negative = sampled.selected & (sampled.values("adjusted_effect") < 0)
    assert sampled.regions()["n_negative"].sum() == negative.sum() > 0


def test_p_is_a_bound_at_its_floor_and_a_smaller_alpha_is_refused(sampled):
    assert "whole-brain p ≤ 0.001" in sampled.finding
    frame = study(30).frame()
    for attempt in (
        lambda: sampled.using(alpha=0.0005),
        lambda: sampled.ask("x", alpha=0.0005),
        lambda: fit(frame, exposure="x", alpha=0.0005),
        lambda: screen(frame, exposure="x", alpha=0.0005),
    ):
        with pytest.raises(InputError, match=r"at least 0\.001") as caught:
            attempt()
        assert caught.value.field == "alpha"
    strict = Result(sampled.model, None, without_sampling(sampled.settings)).using(select="fdr", alpha=0.0005)
    assert strict.selected.any() and "No evidence" not in strict.finding


def test_voxelwise_fdrs_count_stands_beside_ours(sampled):
    count = int((sampled.values("q") <= 0.05).sum())
    assert 0 < count == json.loads((sampled.folder / "summary.json").read_text())["selection"]["voxelwise_fdr"]
    assert f"voxelwise regression selects {count:,} voxels" in render_report(sampled, sampled.folder)
