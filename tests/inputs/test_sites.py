"""An exposure that is constant within sites is tested between the sites."""

import numpy as np
import pandas as pd
import pytest
from inputs.makers import design_of
from scipy.stats import linregress

from sbios_engine import InputError, fit, screen
from sbios_engine.design.questions import parse_question

RNG = np.random.default_rng(0)
SITE = np.repeat(np.arange(8), 6)
ALTITUDE, AGE = RNG.normal(size=8)[SITE], RNG.uniform(20, 70, 48)
COLUMNS = {"altitude": ALTITUDE, "age": AGE, "site": [f"S{i}" for i in SITE], "maker": np.where(SITE < 4, "A", "B")}


def test_the_test_is_that_of_the_sites_means_and_the_run_says_so():
    values = RNG.normal(size=(48, 3)) + RNG.normal(size=(8, 3))[SITE]
    table = pd.DataFrame(COLUMNS | {"subject": range(48)})
    result = fit(table, features=values, exposure="maker", method="mua", workers=1)
    lines = [linregress(np.arange(8) >= 4, means) for means in values.reshape(8, 6, 3).mean(axis=1).T]
    np.testing.assert_allclose(result.features().p, [line.pvalue for line in lines], rtol=1e-3)
    assert "the sites were taken as the independent units" in result.warnings[0]
    assert list(result.subject_values("feature_1").iloc[:, 1].unique()) == [f"S{i}" for i in range(8)]
    rows = screen(table, features=values, exposure="altitude,age", workers=1).set_index("exposure")
    assert "independent units" in rows.warnings["altitude"] and "independent units" not in str(rows.warnings["age"])


@pytest.mark.parametrize("name", ["SITE_ID", "site_id_l", "Centre", "scanner", "54-2.0"])
@pytest.mark.parametrize("exposure", ["altitude", "age,maker", "spline(altitude, 2)", "nearly"])
def test_the_sites_become_the_groups(name, exposure):
    columns = COLUMNS | {"nearly": ALTITUDE + RNG.normal(0, 0.05, 48)}
    columns[name] = columns.pop("site")
    design = design_of(columns, exposure)
    assert design.groups.tolist() == SITE.tolist() and design.terms.sites == name


def test_of_two_exposures_the_coarser_decides():
    columns = COLUMNS | {"scanner": np.arange(48) // 3, "snr": AGE[np.arange(48) // 3]}
    assert design_of(columns, "snr").terms.sites == "scanner"
    assert design_of(columns, "snr,altitude").terms.sites == "site"


def test_sites_take_the_place_of_the_subjects_within_them():
    design = design_of(COLUMNS | {"subject": np.arange(48) // 2}, "altitude", groups="subject")
    assert design.groups.tolist() == SITE.tolist()
    assert design_of(COLUMNS, "altitude", groups="site").terms.sites is None


@pytest.mark.parametrize(
    ("columns", "exposure", "confounders"),
    [
        (COLUMNS, "age", "altitude"),
        (COLUMNS, "intercept", ""),
        (COLUMNS | {"scanner": SITE}, "site", ""),
        (COLUMNS | {"nearly": ALTITUDE + RNG.normal(0, 0.05, 48)}, "nearly", "site"),
        ({"altitude": ALTITUDE, "lesion_site": SITE, "composite": SITE, "site": ["one"] * 48}, "altitude", ""),
    ],
)
def test_other_designs_keep_their_subjects_apart(columns, exposure, confounders):
    assert design_of(columns, exposure, confounders).groups is None


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"site": np.minimum(SITE // 2, 2)}, {}, r"3 sites in 'site'.*at least 4.*--exposure 'C\(site\)'"),
        ({"site": SITE // 4}, {}, "2 sites in 'site'"),
        ({}, {"confounders": "site"}, "Leave 'site' out of the model"),
        ({}, {"method": "sbios0"}, "can't take groups"),
        ({"family": np.arange(48) % 24}, {"groups": "family"}, "span several sites"),
    ],
)
def test_what_the_sites_cannot_test_is_refused(columns, options, message):
    with pytest.raises(InputError, match=message):
        design_of(COLUMNS | columns, "maker", **options)


def test_a_refusal_for_too_few_telling_sites_names_the_sites():
    table = pd.DataFrame({"subject": range(48), "site": SITE, "x": np.array([-1, 0, 0, 0, 0, 0, 0, 1])[SITE]})
    with pytest.raises(InputError, match=r"within the sites in 'site'.*too few.*C\(site\)"):
        fit(table, features=RNG.normal(size=(48, 3)), exposure="x", method="mua", workers=1)


def test_a_question_about_a_site_level_confounder_needs_the_sites_as_groups():
    with pytest.raises(InputError, match="Fit a model with it as the exposure"):
        parse_question("altitude", design_of(COLUMNS, "age", "altitude"))
    (question,) = parse_question("altitude", design_of(COLUMNS, "maker", "altitude"))
    assert question.matrix.tolist() == [[0, 1, 0]]
