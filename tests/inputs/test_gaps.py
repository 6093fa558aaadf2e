"""Levels and cells that no subject has."""

import numpy as np
import pandas as pd
import pytest
from inputs.makers import design_of

from sbios_engine import InputError
from sbios_engine.design.questions import parse_question

N = 48
RNG = np.random.default_rng(0)
SITE, Y = np.resize(["A", "B", "C"], N), RNG.normal(size=N)
COLUMNS = {"age": RNG.uniform(8, 40, N), "site": SITE}


def with_only(sex, site):
    return COLUMNS | {"sex": np.where(site == SITE, sex, np.resize(["F", "M"], N))}


@pytest.mark.parametrize("site", ["A", "C"])
@pytest.mark.parametrize(("only", "absent"), ["MF", "FM"])
def test_a_confounders_empty_cell_is_left_out_with_a_note(site, only, absent):
    columns = with_only(only, site)
    design = design_of(columns, "age", "sex*site")
    cells = pd.get_dummies(np.char.add(columns["sex"], SITE)).to_numpy(float)
    expected = np.linalg.lstsq(np.column_stack([columns["age"], cells]), Y, rcond=None)[0][0]
    assert np.linalg.lstsq(design.matrix, Y, rcond=None)[0][0] == pytest.approx(expected)
    assert design.matrix.shape[1] == 6 and design.terms.sets[-1].columns == (5,)
    assert any(note.startswith(f"No subject has sex {absent} and site {site}, so") for note in design.notes)


def test_a_slope_that_a_site_of_one_cannot_have_is_left_out():
    design = design_of(COLUMNS | {"site": ["D", *SITE[1:]], "x": Y}, "x", "age*site")
    assert "age:site[D]" not in design.terms.names and "site D have only 1 value of age" in " ".join(design.notes)


def test_a_whole_interaction_may_go():
    columns = COLUMNS | {"male": np.arange(N) % 2, "pregnant": (np.arange(N) % 4 == 0) * 1}
    assert design_of(columns, "age", "male*pregnant").terms.names == ("age", "male", "pregnant", "intercept")


@pytest.mark.parametrize(("exposure", "confounders", "site"), [("sex*site", "", "C"), ("sex", "sex*site", "A")])
def test_an_exposure_that_needs_the_empty_cell_is_refused(exposure, confounders, site):
    with pytest.raises(InputError, match=f"No subject has sex F and site {site}, so the effect of"):
        design_of(with_only("M", site), exposure, confounders)


def test_a_question_is_answered_only_from_cells_that_have_subjects():
    columns = with_only("M", "C")
    design = design_of(columns, "sex", "sex*site")
    (question,) = parse_question("sex at site=B", design)
    means = pd.Series(Y).groupby([SITE, columns["sex"]]).mean()
    assert question.matrix @ np.linalg.lstsq(design.matrix, Y, rcond=None)[0] == pytest.approx(
        means["B", "M"] - means["B", "F"]
    )
    for text in ("sex", "sex at site=C"):
        with pytest.raises(InputError, match="too few subjects have"):
            parse_question(text, design)


@pytest.mark.parametrize(("levels", "gap"), [(["control", "ms"], None), ([0, 1], None), (["control", "ms"], -999)])
def test_the_confounder_whose_gaps_removed_every_control_is_named(levels, gap):
    columns = COLUMNS | {"dx": np.resize(levels, N), "pasat": [y if i % 2 else gap for i, y in enumerate(Y)]}
    columns["age"] = [None, *columns["age"][1:]]
    with pytest.raises(InputError, match=f"whose dx is {levels[0]} is left: all 24 have no value for 'pasat'\\."):
        design_of(columns, "dx", "age,pasat")


def test_one_of_three_levels_is_not_lost_in_silence():
    design = design_of(COLUMNS | {"score": np.where(SITE == "A", None, Y)}, "site", "score")
    assert "No subject whose site is A is left: all 16 have no value for 'score'" in design.warnings[0]
