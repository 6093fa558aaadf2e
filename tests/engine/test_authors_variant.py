"""Whole fits of the authors' variant. test_published.py has its steps."""

import numpy as np
import pytest
from engine.cohorts import QUICK, toy

from sbios_engine import InputError, Settings, fit
from sbios_engine.simulate.patterns import pattern


def test_the_authors_defaults_yield_to_the_users_and_survive_storage():
    settings = Settings(method="sbiosimp", variant="authors", step_gamma=0.55)
    assert (settings.step_a, settings.step_gamma, settings.prior_y) == (1e-4, 0.55, (1, 1))
    assert Settings(**settings.model_dump(mode="json")) == settings.replace() == settings
    assert (settings.n_warmup, settings.n_draws, settings.thin) == (4000, 100, 10)
    assert settings.command().endswith("--method sbiosimp --variant authors --step-gamma 0.55 --out DIR")
    assert settings.replace(variant="paper") == Settings(method="sbiosimp")
    assert Settings(method="bios", variant="authors").step_a is None
    with pytest.raises(InputError, match="--variant authors applies to"):
        Settings(variant="authors")


@pytest.fixture(scope="module")
def disc():
    simulation = pattern(2, subjects=600, seed=0, noise=1.0, observed=0.5, size=18, authors=True)
    images = [simulation.grid.image(np.where(m, y, np.nan)) for y, m in map(simulation.subject, range(600))]
    options = simulation.options | {"atlas": simulation.grid.image(simulation.labels), "chains": 1}
    return simulation.table.assign(image=images), options | {"variant": "authors"}, simulation.truth.ravel()


@pytest.mark.parametrize(
    "choice", [{"method": "bios", "warmup": 300}, {"method": "sbiosimp", "step_a": 0.002}], ids=str
)
def test_the_authors_variant_finds_the_effect_while_eta_stays_near_0(disc, choice):
    table, options, truth = disc
    result = fit(table, draws=50, thin=4, **options, **choice)
    effect, means = result.image("effect").get_fdata().ravel(), result.to_arviz().posterior.mean()
    assert result.settings.start == "ones"
    assert means["σ_η"] < 0.05 if choice["method"] == "bios" else "σ_η" not in means
    assert means["σ_y"] == pytest.approx(1, abs=0.05)
    assert effect[truth > 0.3].mean() == pytest.approx(truth[truth > 0.3].mean(), rel=0.1)


@pytest.mark.parametrize("method", ["bios", "sbiosimp"])
def test_the_authors_variant_warns_where_an_intercept_is_needed(method):
    cohort, options = toy(), {"method": method, "variant": "authors", "warmup": 10, "draws": 10}
    cohort.covariates["x"] -= 50
    for expected in (True, False):
        result = fit(cohort.frame(), exposure="x", confounders="z", atlas=cohort.atlas, **options)
        assert any("no intercept" in text for text in result.warnings) == expected
        cohort.images -= 20


@pytest.mark.parametrize("method", ["sbiosimp", "sbios0", "bios"])
def test_only_the_authors_variant_selects_by_pip_unless_told(method):
    assert Settings(method=method).rule == "calibrated"
    assert Settings(method=method, variant="authors", select="calibrated").rule == "calibrated"
    authors = Settings(method=method, variant="authors")
    assert authors.rule == Settings(**authors.model_dump(mode="json")).rule == "pip"


def test_by_default_smooth_noise_is_not_selected_though_its_pip_is_high():
    cohort = toy(peak=0, smooth=2, seed=1)
    result = fit(cohort.frame(), atlas=cohort.atlas, method="sbios0", **QUICK)
    assert result.using(select="pip", pip_threshold=0.55).selected.any() and not result.selected.any()
