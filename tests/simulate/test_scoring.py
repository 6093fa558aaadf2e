import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sbios_engine import fit
from sbios_engine.result.scoring import confusion, roc, tpr_at
from sbios_engine.simulate.write import simulate


def test_confusion_counts_by_hand():
    active = np.array([1, 1, 1, 1, 0, 0, 0], bool)
    expected = {"selected": 4, "tpr": 0.75, "fdr": 0.25, "tp": 3, "fp": 1, "fn": 1, "tn": 2}
    assert confusion(active, np.array([1.0, 1, 1, 0, 1, 0, 0])) == expected
    assert confusion(active, np.zeros(7))["fdr"] == 0


def test_the_curve_is_interpolated_from_the_top_of_a_vertical_step():
    active = np.repeat([True, False], [4, 5])
    evidence = np.array([0.9, 0.7, 0.5, 0.1, 0.5, 0.1, 0.1, 0.1, 0.1])
    curve = roc(active, evidence, np.array([0.3, 0.6, 0.8]))
    assert curve.to_numpy().tolist() == [[0, 0], [0, 0.25], [0, 0.5], [0.2, 0.75], [1, 1]]
    assert tpr_at(curve, 0.1) == pytest.approx(0.625)


def test_with_no_effect_there_is_no_tpr():
    assert np.isnan(tpr_at(roc(np.zeros(5, bool), np.linspace(0, 1, 5), np.array([0.5])), 0.1))


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(st.integers(0, 5), min_size=6, max_size=30))
def test_the_area_is_the_chance_that_an_active_voxel_outranks_another(values):
    evidence, active = np.array(values), np.arange(len(values)) % 3 == 0
    curve = roc(active, evidence, np.arange(6))
    differences = evidence[active][:, None] - evidence[~active]
    assert np.trapezoid(curve["tpr"], curve["fpr"]) == pytest.approx((np.sign(differences).mean() + 1) / 2)


@pytest.mark.parametrize("method", ["mua", "collapsed"])
def test_a_fit_of_a_written_simulation_is_scored_against_its_truth(method, tmp_path):
    options = simulate("pattern-1", tmp_path / "data", subjects=500, size=30, noise=0.05).changed()
    result = fit(options.pop("table"), out=tmp_path / "run", method=method, workers=1, **options)
    scores, active = result.scores(), result.model.truth != 0
    assert len(active) == 900
    assert scores.tpr_at_fpr_10 > 0.35
    assert scores.rmse < 0.15
    assert list(scores.by_rule["rule"]) == list(result.rules)
    row = scores.by_rule.set_index("rule").loc[result.settings.rule]
    assert row["tp"] == np.count_nonzero(result.values("selected")[active]) > 0
    assert json.loads(json.dumps(scores.to_json(), allow_nan=False))["auc"] == scores.auc
