"""Which voxels a layer draws, and in which colours."""

import numpy as np
import pytest
from dashboard.phantom import LEFT_MM, MARKUP

from sbios_app.figures.layers import Layer, default_layers, kind_of, paint, paint_layers
from sbios_app.figures.palettes import SHADES
from sbios_app.state import readout
from sbios_app.state.chains import Traced, autocorrelation, rank_shares, rlar_histograms
from sbios_app.widgets.slices import legend
from sbios_engine.folder.reader import RunReader


@pytest.fixture(scope="module")
def results(runs):
    return {name: RunReader(folder).snapshot().result for name, folder in runs.items()}


def test_a_signed_scale_has_zero_in_the_middle_and_hides_what_is_missing():
    painting = paint(np.array([-3, -1e-9, 0, 1, np.nan, 9]), None, "signed", "", "", limit=3)
    middle = (SHADES + 1) // 2
    assert painting.codes.tolist() == [1, middle, middle, 171, 0, SHADES]
    assert (painting.low, painting.high, painting.clipped) == (-3, 3, (False, True))
    assert "≥ 3" in legend(painting) and "≤" not in legend(painting)


@pytest.mark.parametrize("scale", ["probability", "signed", "positive", "range", "binary"])
@pytest.mark.parametrize("values", [[0.0, 0.0], [np.nan, np.nan], [1e-30, 1e-30], []])
def test_degenerate_maps_still_get_a_scale(scale, values):
    painting = paint(np.array(values, dtype=np.float32), None, scale, "", "")
    assert painting.low < painting.high and len(painting.codes) == len(values)


def test_a_legend_escapes_names():
    assert "<img" not in legend(paint(np.ones(2), None, "signed", MARKUP, f'"{MARKUP}'), MARKUP)


def test_one_map_is_thresholded_by_another(results):
    result = results["sampled"]
    layers = [Layer("effect", "pip", 0.9), Layer("pip", "t", 3), Layer("t", "q")]
    wanted = [result.values("pip") > 0.9, np.abs(result.values("t")) > 3, result.values("q") <= 0.05]
    for painting, shown in zip(paint_layers(result, layers), wanted, strict=True):
        assert 0 < shown.sum() < len(shown)
        np.testing.assert_array_equal(painting.codes > 0, shown)


def test_the_default_layers_mark_no_evidence_and_follow_the_rule(results):
    result = results["sampled"].using(select="pip", pip_threshold=0.99)
    evidence, effect = paint_layers(result, default_layers(result))
    assert ">0 = no evidence" in legend(evidence)
    np.testing.assert_array_equal(effect.codes > 0, result.values("pip") > 0.99)


def test_the_effect_and_the_truth_share_a_scale(results):
    first, second = paint_layers(results["sampled"], [Layer("effect"), Layer("truth", "truth")])
    assert (first.low, first.high) == (second.low, second.high)


@pytest.mark.parametrize("name", ["sampled", "voxelwise", "two"])
def test_every_map_can_be_painted_under_a_title_of_its_own(results, name):
    result = results[name].using(change=(0, 1))
    paintings = paint_layers(result, [Layer(map_name) for map_name in result.map_names])
    assert all(painting.codes.any() for painting in paintings)
    assert len({kind_of(map_name, result).title for map_name in result.map_names}) == len(result.map_names)


@pytest.mark.parametrize("name", ["sampled", "voxelwise"])
def test_the_interval_under_the_cursor_matches_the_standard_deviation(results, name):
    result = results[name]
    position = result.strongest
    np.testing.assert_allclose(result.model.space.grid.to_mm(result.model.space.voxels[position]), LEFT_MM, atol=3)
    title = "Its 95% interval" if result.sampled else "95% interval"
    low, high = map(float, readout.read_voxel(result, position).facts[title].split(" to "))
    assert (low + high) / 2 == pytest.approx(result.values("adjusted_effect")[position], abs=0.05)
    assert high - low == pytest.approx(3.92 * result.values("adjusted_se")[position], rel=0.25)


def test_the_second_exposure_has_its_own_regions_chains(results):
    result = results["two"].using(exposure="age")
    chains, regions = Traced.of(result), result.regions()
    table = chains.table()
    for index in range(2):
        assert table.loc[index, "rhat"] == pytest.approx(regions["rhat"][index])
        assert chains.trace(index)[chains.posterior.traces.kept].mean() == pytest.approx(
            regions["rlar"][index], abs=0.01
        )
    assert table["rhat"].iloc[-2] >= table["rhat"].iloc[-1]


def test_a_histogram_lies_at_its_regions_rlar(results):
    result = results["sampled"]
    edges, heights, names, _ = rlar_histograms(result)
    means = heights @ (edges[1:] + edges[:-1]) / 2 / heights.sum(axis=1)
    np.testing.assert_allclose(means, result.regions().set_index("name").loc[names, "rlar"], atol=0.01)


def test_autocorrelation_against_an_ar1_process_and_a_stuck_chain():
    noise, draws = np.random.default_rng(0).normal(size=20_000), np.full((20_000, 2), 0.1)
    for t in range(1, len(noise)):
        draws[t, 0] = 0.8 * draws[t - 1, 0] + noise[t]
    values = autocorrelation(draws)
    np.testing.assert_allclose(values[:6, 0], 0.8 ** np.arange(6), atol=0.03)
    assert np.isnan(values[:, 1]).all()


def test_ranks_show_a_stray_chain_but_not_ties():
    rng = np.random.default_rng(0)
    np.testing.assert_allclose(rank_shares(rng.integers(0, 2, (4000, 4))), 1, atol=0.25)
    assert rank_shares(rng.normal(size=(400, 4)) + np.array([0, 0, 0, 20]))[3].tolist() == [0] * 15 + [4] * 5
