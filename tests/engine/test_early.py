"""The finding comes before the posterior, and the chains stop once they have converged."""

import threading
from dataclasses import replace

import numpy as np
import pytest
from engine.cohorts import toy

from sbios_engine import fit, start
from sbios_engine.run import chains
from sbios_engine.run.build import Builder


@pytest.fixture(scope="module")
def options():
    cohort = toy(n=60, peak=0.6)
    return {"table": cohort.frame(), "atlas": cohort.atlas, "exposure": "x", "warmup": 20, "workers": 1}


@pytest.mark.parametrize("rule", ["calibrated", "pip"])
def test_the_selection_is_there_before_the_basis_unless_the_rule_needs_the_posterior(options, monkeypatch, rule):
    reached, released, with_basis = threading.Event(), threading.Event(), Builder.with_basis

    def held(builder, built):
        reached.set()
        released.wait()
        return with_basis(builder, built)

    monkeypatch.setattr(Builder, "with_basis", held)
    handle = start(**options, draws=50, select=rule)
    reached.wait(60)
    snapshot = handle.snapshot()
    released.set()
    result = handle.wait()
    assert snapshot.result is None
    assert handle.snapshot().early is None
    if rule == "pip":
        assert snapshot.early is None
        return
    assert result.selected.sum() > 20
    assert snapshot.early.finding == result.finding
    for name in ("selected", "adjusted_effect", "adjusted_se"):
        np.testing.assert_array_equal(snapshot.early.values(name), result.values(name))


@pytest.mark.parametrize(
    ("level", "given", "draws"),
    [
        ("converged", {}, 200),
        ("maps-stable", {}, 500),
        ("not-converged", {"max_draws": 900}, 900),
        ("converged", {"draws": 260}, 260),
        ("converged", {"chains": 1}, 500),
        ("maps-stable", {"until_converged": True, "max_draws": 600}, 600),
    ],
)
def test_how_long_a_fit_goes_on(options, monkeypatch, level, given, draws):
    diagnose = chains.diagnose

    def judged(*arguments):
        found = diagnose(*arguments)
        return replace(found, verdict=replace(found.verdict, level=level))

    monkeypatch.setattr(chains, "diagnose", judged)
    assert fit(**options, **given, noise_model="plain").n_draws == draws
