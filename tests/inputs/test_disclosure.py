"""Which subjects a design leaves out, and which columns and questions it withholds, so that no map is one's image."""

import numpy as np
import pandas as pd
import pytest
from inputs.makers import design_of

from sbios_engine import InputError
from sbios_engine.design.design import LONE
from sbios_engine.design.disclosure import withheld_columns
from sbios_engine.design.questions import askable, parse_question

N, RNG = 30, np.random.default_rng(0)
DATA = pd.DataFrame({"age": RNG.uniform(20, 70, N).round(2), "sex": ["F", "M"] * 15, "site": list("BBCCD") * 6})


def with_last(column, *values):
    return DATA.assign(**{column: [*DATA[column][: -len(values)], *values]})


def withheld(design):
    return [design.terms.names[j] for j in withheld_columns(design.matrix, design.terms.n_exposures, design.units)]


@pytest.mark.parametrize(
    ("data", "confounders", "expected"),
    [
        (DATA, "sex*site", []),
        (with_last("site", "E"), "sex,site", ["site[E]"]),
        (with_last("site", "A"), "sex,site", ["site[B]", "site[C]", "site[D]"]),
        (with_last("site", "E", "E"), "sex,site", ["site[E]"]),
        (with_last("site", "E", "E", "E"), "sex,site", []),
        (DATA.assign(site=["A"] * 28 + ["E"] * 2), "age*site", ["site[E]", "age:site[E]"]),
        (DATA.assign(dose=[0] * 29 + [1e-6]), "sex,dose", ["dose"]),
        (DATA.assign(motion=[*RNG.random(29), 15]), "sex,motion", ["motion"]),
        (with_last("age", 900), "sex,site", []),
    ],
)
def test_confounders_that_give_back_one_or_two_subjects_are_withheld(data, confounders, expected):
    design = design_of(data, "age", confounders)
    assert withheld(design) == expected and len(design.subjects) == N


def test_all_of_a_subjects_visits_count_as_one():
    data = DATA.assign(person=[f"p{i // 3}" for i in range(N)], site=["A"] * 15 + ["B"] * 12 + ["C"] * 3)
    assert withheld(design_of(data, "age", "site", groups="person")) == ["site[C]"]
    paired = design_of(data, "age", "person", groups="person")
    assert withheld(paired) == [f"person[p{i}]" for i in range(1, 10)]


@pytest.mark.parametrize("level", ["A", "E"])
@pytest.mark.parametrize("exposure", ["site", "age,site"])
def test_a_lone_level_of_an_exposure_is_left_out(level, exposure):
    design, without = design_of(with_last("site", level), exposure, "sex"), design_of(DATA[:-1], exposure, "sex")
    assert design.dropped == {"s29": LONE} and "s29" in design.warnings[0] and not withheld(design)
    assert design.terms.names == without.terms.names
    np.testing.assert_array_equal(design.matrix, without.matrix)


def test_one_subject_against_the_rest_is_refused():
    with pytest.raises(InputError, match="give back their image: s29"):
        design_of(DATA.assign(patient=[0] * 29 + [1]), "patient", "age")


def test_a_question_about_a_lone_level_is_refused_and_not_offered():
    design = design_of(with_last("site", "A"), "age", "site")
    for question in ("site", "site[A] - site[C]", "pairs(site)"):
        with pytest.raises(InputError, match="give back the image of s29"):
            parse_question(question, design)
    assert parse_question("site[B] - site[C]", design)[0].is_difference
    assert askable(design) == {"Terms": ["age", "intercept"]}


def test_a_splines_words_have_rounded_inner_knots_and_no_outer_ones():
    ages = np.linspace(20.37, 93.41, 29)
    assert design_of({"age": ages}, "spline(age, 2)").terms.meanings == (
        "for age at knot 1 (about 57) against its lowest",
        "for age at its highest against its lowest",
    )
    born = design_of({"born": [f"{1940 + i}-03-17" for i in range(29)]}, "spline(born, 2)")
    assert born.terms.meanings[0] == "for born at knot 1 (about 1954-03) against its lowest"
    assert parse_question("nonlinear(born)", born)[0].meanings[0].endswith("at born about 1954-03")
    assert "17" not in " ".join(born.notes)


def test_a_note_lists_whole_numbers_only_if_each_is_common():
    assert "'grade' (4 whole numbers)" in design_of({"grade": [1, 2, 3] * 5 + [5]}, "grade").notes[0]
