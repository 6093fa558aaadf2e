"""New terms and questions, against least squares on designs that are written out here by hand."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from inputs.makers import design_of
from scipy import linalg

from sbios_engine import archive
from sbios_engine.design.curves import covariates, curve_rows
from sbios_engine.design.design import Design, build_design
from sbios_engine.design.earlier import described
from sbios_engine.design.profiles import design_rows
from sbios_engine.design.questions import askable, parse_question, reparametrised
from sbios_engine.design.variants import half, shuffled, take_subjects
from sbios_engine.errors import InputError
from sbios_engine.inputs.tables.table import read_table
from sbios_engine.settings import Settings

N = 90
RNG = np.random.default_rng(3)
DATA = pd.DataFrame(
    {
        "age": 6 + RNG.gamma(3, 5, N),
        "dx": RNG.choice(["autism", "control"], N, p=[0.35, 0.65]),
        "site": RNG.choice(["KKI", "NYU", "USM"], N, p=[0.2, 0.5, 0.3]),
        "male": RNG.choice([0, 1], N),
        "dose": RNG.lognormal(0, 1.5, N),
    }
)
Y = np.sin(DATA.age.to_numpy() / 8) + (DATA.site == "NYU").to_numpy() * 0.5 + RNG.normal(size=N)


def least_squares(matrix, rows, y=Y):
    """(the estimates, t for one row or F for several)."""
    lengths = np.linalg.norm(matrix, axis=0)
    matrix, rows = matrix / lengths, np.atleast_2d(rows) / lengths
    beta, squares = np.linalg.lstsq(matrix, y, rcond=None)[:2]
    estimate = rows @ beta
    spread = rows @ np.linalg.solve(matrix.T @ matrix, rows.T) * squares[0] / np.subtract(*matrix.shape)
    if len(rows) == 1:
        return estimate, estimate[0] / np.sqrt(spread[0, 0])
    return estimate, estimate @ np.linalg.solve(spread, estimate) / len(rows)


def answer(text, design, y=Y):
    """As `least_squares`; the reparametrised design must be a valid one, and agree."""
    (question,) = parse_question(text, design)
    (again,) = parse_question(question.text, design)
    assert (again.text, again.names, again.claim) == (question.text, question.names, question.claim)
    np.testing.assert_array_equal(again.matrix, question.matrix)
    estimate, statistic = least_squares(design.matrix, question.matrix, y)
    new, change = reparametrised(design, question)
    q, k = question.matrix.shape
    assert new.terms.exposures == question.names and len(set(new.terms.names)) == k
    assert new.terms.names[0 if question.text.startswith("intercept") else -1] == "intercept"
    assert sorted(j for one in new.terms.sets for j in one.columns) == list(range(k))
    scaled = new.matrix / np.sqrt((new.matrix**2).mean(axis=0))
    np.testing.assert_allclose(scaled.mean(axis=0), np.array(new.terms.names) == "intercept", atol=1e-9)
    assert np.linalg.cond(scaled) < 100 * np.linalg.cond(design.matrix / np.linalg.norm(design.matrix, axis=0))
    np.testing.assert_allclose((new.matrix @ change - design.matrix) / np.abs(design.matrix).max(axis=0), 0, atol=1e-9)
    own = least_squares(new.matrix, np.eye(k)[:q], y)
    np.testing.assert_allclose([*own[0], own[1]], [*estimate, statistic], rtol=1e-7)
    return estimate, statistic


def natural(x, sample, df):
    """A natural spline's truncated powers, the straight line first."""
    knots = np.quantile(sample, np.linspace(0, 1, df + 1))
    cubes = np.maximum(np.asarray(x, float)[:, None] - knots, 0) ** 3
    slopes = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return np.column_stack([x, slopes[:, :-1] - slopes[:, -1:]])


class ByHand:
    """An uncentred design, and its mean row were some variables set for every subject."""

    def __init__(self, formula, data=DATA):
        self.data, self.context = data, {"ns": lambda x, df=4: natural(x, data.age, df), "np": np}
        made = model_matrix(formula, data, context=self.context)
        self.spec, self.matrix = made.model_spec, made.to_numpy(float)

    def __call__(self, **values):
        return self.spec.get_model_matrix(self.data.assign(**values), context=self.context).to_numpy(float).mean(axis=0)

    def slope(self, name, at=None, **values):
        x, step = self.data[name] if at is None else at, 1e-4
        return (self(**values, **{name: x + step}) - self(**values, **{name: x - step})) / (2 * step)


def against(full, smaller, y=Y):
    """F, from the two models' residuals."""
    (big,), (small,) = (np.linalg.lstsq(one, y, rcond=None)[1] for one in (full, smaller))
    return (small - big) / (full.shape[1] - smaller.shape[1]) / (big / np.subtract(*full.shape))


def bends(m, **values):
    return [m(age=a - 3, **values) - 2 * m(age=a, **values) + m(age=a + 3, **values) for a in (13, 19, 28)]


LINEAR = ("age*dx,site*male", "age*dx + site*male")
SPLINE = ("spline(age)*dx,site", "ns(age)*dx + site")
POWERS = ("age*dx,age^2*dx,log(dose)", "(age + I(age**2))*dx + np.log(dose)")
MIXED = ("spline(age),dx,age:dx,poly(dose,2)", "ns(age) + dx + I(age*(dx=='control')) + dose + I(dose**2)")
CASES = [
    (LINEAR, "age", lambda m: m.slope("age")),
    (LINEAR, "age on average", lambda m: m.slope("age")),
    (LINEAR, "AGE at dx = Autism", lambda m: m.slope("age", dx="autism")),
    (LINEAR, "age at dx=control < 0", lambda m: m.slope("age", dx="control")),
    (LINEAR, "dx", lambda m: m(dx="control") - m(dx="autism")),
    (LINEAR, "dx[autism]", lambda m: m(dx="autism") - m(dx="control")),
    (LINEAR, "dx at age=20", lambda m: m(dx="control", age=20) - m(dx="autism", age=20)),
    (LINEAR, "dx:age", lambda m: m.slope("age", dx="control") - m.slope("age", dx="autism")),
    (LINEAR, "site", lambda m: [m(site="KKI") - m(site="NYU"), m(site="USM") - m(site="NYU")]),
    (LINEAR, "site[NYU] - site[USM]", lambda m: m(site="NYU") - m(site="USM")),
    (LINEAR, "site[KKI]−site[USM] at male=1", lambda m: m(site="KKI", male=1) - m(site="USM", male=1)),
    (
        LINEAR,
        "site[USM] - 0.5*site[KKI] - 1/2*site[NYU]",
        lambda m: m(site="USM") - (m(site="KKI") + m(site="NYU")) / 2,
    ),
    (
        LINEAR,
        "(site[USM] + 2*site[KKI])/3 - site[NYU]",
        lambda m: (m(site="USM") + 2 * m(site="KKI")) / 3 - m(site="NYU"),
    ),
    (LINEAR, "male:site[NYU] - male:site[USM]", lambda m: m.slope("male", site="NYU") - m.slope("male", site="USM")),
    (LINEAR, "age - 2*male", lambda m: m.slope("age") - 2 * m.slope("male")),
    (LINEAR, "age from 10 to 30", lambda m: m(age=30) - m(age=10)),
    (LINEAR, "intercept", lambda m: m()),
    (SPLINE, "spline(age)", lambda m: [m(age=a) - m(age=10) for a in (14, 20, 26, 40)]),
    (
        SPLINE,
        "age at dx=control",
        lambda m: [m(age=a, dx="control") - m(age=10, dx="control") for a in (14, 20, 26, 40)],
    ),
    (SPLINE, "age on average", lambda m: m.slope("age")),
    (SPLINE, "age at age=20 and dx=autism", lambda m: m.slope("age", 20, dx="autism")),
    (SPLINE, "age from 6 to 30 at dx=autism", lambda m: m(age=30, dx="autism") - m(age=6, dx="autism")),
    (SPLINE, "dx", lambda m: m(dx="control") - m(dx="autism")),
    (SPLINE, "nonlinear(age)", bends),
    (SPLINE, "nonlinear(spline(age)) at dx=autism", lambda m: bends(m, dx="autism")),
    (POWERS, "age", lambda m: m.slope("age")),
    (POWERS, "age^2", lambda m: bends(m)[0] / 18),
    (POWERS, "age:dx at age=30", lambda m: m.slope("age", 30, dx="control") - m.slope("age", 30, dx="autism")),
    (POWERS, "dose", lambda m: m(dose=np.e) - m(dose=1)),
    (POWERS, "dose on average", lambda m: (m(dose=np.e) - m(dose=1)) * np.mean(1 / DATA.dose)),
    (MIXED, "spline(age)", lambda m: [m(age=a) - m(age=10) for a in (14, 20, 26, 40)]),
    (MIXED, "poly(dose, 2)", lambda m: [m(dose=1) - m(dose=0), m(dose=5) - m(dose=0)]),
]


@pytest.mark.parametrize(("model", "text", "rows"), CASES, ids=[case[1] for case in CASES])
def test_an_answer_is_that_of_least_squares_under_any_reference(model, text, rows):
    hand = ByHand(model[1])
    estimate, statistic = least_squares(hand.matrix, rows(hand))
    for exposure, confounders, reference in ((model[0], "", ""), ("intercept", model[0], "dx=control")):
        found = answer(text, design_of(DATA, exposure, confounders, reference=reference))
        assert found[1] == pytest.approx(statistic, rel=1e-5)
        assert len(found[0]) == len(estimate)
        assert len(estimate) > 1 or found[0] == pytest.approx(estimate, rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_no_answer_depends_on_the_reference_the_order_or_the_units(seed):
    rng = np.random.default_rng(seed)
    curve = ["spline(age, 3)", "poly(age, 2)", "log(age)", "(age+age^2)"][seed]
    terms = [f"{curve}*dx", "site*dx", "sqrt(dose)*male"]
    first = design_of(DATA, ",".join(terms))
    unit = 10.0 ** rng.choice([-6, 6])
    reference = f"dx=control,site={rng.choice(['NYU', 'USM'])}"
    turned = ["*".join(term.split("*")[::-1]) for term in rng.permutation(terms)]
    second = design_of(
        DATA.assign(age=DATA.age * unit, dose=DATA.dose / unit), turned[:1], turned[1:], reference=reference
    )
    texts = [one.text for each in askable(first).values() for text in each for one in parse_question(text, first)]
    pairs = [(text, text) for text in texts if " from " not in text]
    pairs += [(f"dx at age={a}", f"dx at age={a * unit}") for a in (10, 30)]
    assert len(pairs) > 14
    for text, same in [*pairs, ("age from 10 to 20", f"age from {10 * unit} to {20 * unit}")]:
        assert answer(same, second)[1] == pytest.approx(answer(text, first)[1], rel=1e-6), text


def test_pairs_are_a_family():
    design, hand = design_of(DATA, "age", "site", reference="site=NYU"), ByHand("age + site")
    questions = parse_question("pairs(site)", design)
    for question, (a, b) in zip(questions, itertools.combinations(["KKI", "NYU", "USM"], 2), strict=True):
        assert (question.text, question.family, question.is_difference) == (f"site[{a}] - site[{b}]", 3, True)
        assert least_squares(design.matrix, question.matrix)[1] == pytest.approx(
            least_squares(hand.matrix, hand(site=a) - hand(site=b))[1]
        )


@pytest.mark.parametrize(
    ("text", "claim", "meaning", "is_difference"),
    [
        ("site", "the images differ by site", "for site NYU against KKI", False),
        ("site[NYU]-site[USM]", "the images differ between site NYU and USM", "for site NYU against USM", True),
        ("-site[NYU]+site[USM]>0", "the images are higher for site USM than NYU", "for site USM against NYU", True),
        (
            "age at dx=autism > 0",
            "the images rise with age on average (where dx is autism)",
            "where dx is autism",
            False,
        ),
        ("dx", "the images differ between dx control and autism on average", "over this cohort's age", True),
        ("dx:age", "the effect of age differs by dx", "for dx control against autism, per unit of age", False),
        ("nonlinear(age)", "the effect of age is not a straight line", "against the curve at age", False),
        (
            "age from 10 to 20 at dx=autism < 0",
            "the images fall from age 10 to 20 (where dx is autism)",
            "20 against 10",
            False,
        ),
        ("male", "the images are associated with male", "for male 1 against 0", True),
        ("intercept", "the mean differs from 0", "the mean over subjects", True),
    ],
)
def test_a_question_in_words(text, claim, meaning, is_difference):
    (question,) = parse_question(text, design_of(DATA, "age*dx", "age^2,site,male"))
    assert (question.claim, question.is_difference) == (claim, is_difference)
    assert meaning in question.meanings[0]
    assert (question.side, question.joint) == ((">" in text) - ("<" in text), text == "site")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "It ends where"),
        ("agee", "no variable 'agee'"),
        ("site[NY] - site[USM]", "no level 'NY'"),
        ("site[NYU", "not closed"),
        ("site[NYU]", "add up to 1"),
        ("site[NYU] - site[NYU]", "two sides are the same"),
        ("site - age", "'site' has 2 columns"),
        ("age + age:dx[control]", "how the model is coded"),
        ("age*dx", r"'\*' stands"),
        ("age:site", "'age:site' is not a term"),
        ("spline(age)", "not a term"),
        ("site > 0", "no sign"),
        ("age > 1", "'1' stands"),
        ("pairs(age)", "'age' is not one"),
        ("age[3]", "fitted as a number"),
        ("nonlinear(age)", "needs a spline"),
        ("nonlinear(dose)", "needs a spline"),
        ("age at site=NYU", "same effect at every 'site'"),
        ("age at dx=autism, dx=control", "two values"),
        ("dx at age=200", "far outside"),
        ("dx at age=old", "'old' stands"),
        ("dose from 0 to 1", "not defined"),
        ("age from 20 to 20", "the same"),
        ("intercept at dx=autism", "whole cohort"),
        ("age/0", "divides by 0"),
        ("(" * 500 + "age", r"'\(' stands"),
        ("__import__('os')", "no variable '__import__'"),
    ],
    ids=lambda text: text[:20],
)
def test_a_refusal_names_the_fault_and_what_can_be_asked(text, message):
    with pytest.raises(InputError, match=rf"(?s){message}.*pairs\(site\).*age at dx=autism") as caught:
        parse_question(text, design_of(DATA, "age*dx", "site,log(dose)"))
    assert caught.value.field == "ask"


def test_odd_names_are_asked_as_they_are():
    levels = {"KKI": "St. Mary's - East [2]", "NYU": "Zürich at night, on average", "USM": "St. Mary's"}
    names = {"age": "Âge at scan (ans)", "dx": "21003-2.0", "site": "site - a", "male": "site", "dose": "a"}
    odd = DATA.assign(site=DATA.site.map(levels)).rename(columns=names)
    design = design_of(odd, "spline(Âge at scan (ans), 3)*site - a", "21003-2.0,site,a")
    plain = design_of(DATA, "spline(age, 3)*site", "dx,male,dose")
    for text, same in [
        ("site - a[St. Mary's - East [2]] - site - a[St. Mary's]", "site[KKI] - site[USM]"),
        ("âge at scan (ans) at site - a=Zürich at night, on average on average", "age at site=NYU on average"),
        ("`site` - `a`", "male - dose"),
        ("site - a", "site"),
        ("2*21003-2.0[autism]", "2*dx[autism]"),
    ]:
        assert answer(text, design)[1] == pytest.approx(answer(same, plain)[1])
    assert all(parse_question(text, design) for each in askable(design).values() for text in each)


def test_coded_levels_and_dates():
    days = np.round(DATA.age * 20)
    data = DATA.assign(code=np.arange(N) % 3, seen=(np.datetime64("2020-01-01") + days.to_numpy(int)).astype(str))
    design, hand = design_of(data, "C(code)", "spline(seen)"), ByHand("C(code) + ns(age)", data.assign(age=days))
    rows = hand(code=2) - (hand(code=0) + hand(code=1)) / 2
    assert answer("code[2.0] - 0.5*code[0] - 0.5*code[1]", design)[1] == pytest.approx(
        least_squares(hand.matrix, rows)[1]
    )
    change = least_squares(hand.matrix, hand(age=731) - hand(age=366))[0]
    assert answer("seen from 2021-01-01 to 2022-01-01", design)[0] == pytest.approx(change)
    assert len(askable(design)["Shape"]) == 2


def test_the_new_terms_columns():
    design = design_of(DATA, "spline(age, 6)", "log(dose),sqrt(age),poly(dose,3)")
    assert [(one.name, one.columns) for one in design.terms.sets][:2] == [
        ("spline(age, 6)", (*range(6),)),
        ("log(dose)", (6,)),
    ]
    raw = design.matrix + design.offsets
    angles = linalg.subspace_angles(raw[:, [*range(6), -1]], np.c_[natural(DATA.age, DATA.age, 6), np.ones(N)])
    np.testing.assert_allclose(angles, 0, atol=1e-7)
    np.testing.assert_allclose(raw[:, 6:8], np.c_[np.log(DATA.dose), np.sqrt(DATA.age)])
    np.testing.assert_allclose(raw[:, 8:11], model_matrix("0 + poly(dose, 3)", DATA), atol=1e-10)
    assert design_of(DATA.assign(**{"log(age)": DATA.dose}), "log(age)").offsets[0] == pytest.approx(DATA.dose.mean())
    assert design_of(DATA.assign(age=np.maximum(DATA.age, 25)), "spline(age)").terms.n_exposures == 4


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("log(x)", "(?s)above 0.*s1: 0\n  s2: -3$"),
        ("sqrt(x)", "(?s)0 or more.*:\n  s2: -3$"),
        ("spline(site)", "needs numbers"),
        ("poly(male, 2)", "at least 3 different values"),
        ("spline(age):dx", r"needs dx and spline\(age\)"),
    ],
)
def test_a_term_that_has_no_values_is_refused(term, message):
    with pytest.raises(InputError, match=message):
        design_of(DATA.assign(x=[1, 0, -3, *range(1, N - 2)]), term, missing_codes="none")


def test_a_comma_in_brackets_survives_the_command():
    settings = Settings(exposure="spline(age, 6)*dx, poly(Âge (ans),2)", exclude=("a(", "b)", "c,d"))
    assert settings.exposure == ("spline(age, 6)*dx", "poly(Âge (ans),2)")
    assert "--exposure 'spline(age, 6)*dx,poly(Âge (ans),2)' --exclude '`a(`,b),`c,d`'" in settings.command()


@pytest.mark.parametrize(("term", "formula"), [("spline(age)*dx", "ns(age)*dx"), ("log(dose)", "np.log(dose)")])
def test_a_change_passes_through_a_curve(term, formula):
    design, hand, name = design_of(DATA, term), ByHand(formula), "age" if "age" in term else "dose"
    values = tuple(DATA[name].quantile([0.02, 0.6]))
    fitted = least_squares(design.matrix, design_rows(design.terms, 0, values))[0]
    np.testing.assert_allclose(fitted, least_squares(hand.matrix, [hand(**{name: v}) for v in values])[0], atol=1e-4)


def test_curves_are_the_fitted_means(tmp_path):
    design, hand = design_of(DATA, "spline(age)*male", "site"), ByHand("ns(age)*male + site")
    archive.save(tmp_path / "d.npz", reparametrised(design, *parse_question("male at age=20", design))[0])
    beta = np.linalg.lstsq(hand.matrix, Y, rcond=None)[0]
    for one in (design, archive.load(tmp_path / "d.npz", Design)):
        own = np.linalg.lstsq(one.matrix, Y, rcond=None)[0]
        curves, levels = curve_rows(one, "age", "male"), curve_rows(one, "site")
        assert (curves.groups, levels.levels) == (("0", "1"), ("KKI", "NYU", "USM"))
        assert curves.x[1, [0, -1]].tolist() == DATA.age[DATA.male == 1].agg(["min", "max"]).tolist()
        assert curves.rows[1, 40] @ own == pytest.approx(hand(age=curves.x[1, 40], male=1) @ beta)
        assert levels.rows[0, 2] @ own == pytest.approx(hand(site="USM") @ beta)
        assert covariates(one).to_dict("list") == DATA[["age", "male", "site"]].to_dict("list")
    with pytest.raises(InputError, match="'age' is not one"):
        curve_rows(design, "site", "age")


def test_a_half_averages_over_its_own_subjects_and_a_shuffle_has_no_answers():
    design = design_of(DATA, "age*dx")
    part = half(design, 1, 0)
    rows = [design.subjects.index(subject) for subject in part.subjects]
    hand = ByHand("age*dx", DATA.iloc[rows])
    expected = least_squares(hand.matrix, hand(dx="control") - hand(dx="autism"), Y[rows])[1]
    assert answer("dx", part, Y[rows])[1] == pytest.approx(expected)
    with pytest.raises(InputError, match="shuffled"):
        parse_question("dx", shuffled(design, 0))


def test_an_earlier_design_is_described_by_its_table():
    settings, frame = Settings(exposure="age*dx"), DATA.assign(subject=[f"s{i}" for i in range(N)])
    table = read_table(frame, settings)
    design = half(take_subjects(build_design(table, settings), np.arange(N)[::-1]), 2, 0)
    earlier = replace(design, recipe=None, terms=replace(design.terms, sets=()))
    found = described(earlier, table, settings)
    assert found.terms.sets == design.terms.sets
    np.testing.assert_allclose(*(parse_question("dx at age=20", one)[0].matrix for one in (found, design)))
    with pytest.raises(InputError, match="other values of age"):
        described(earlier, read_table(frame.assign(age=DATA.age + 1), settings), settings)


def test_a_real_study(real_data):
    settings = Settings(exposure="spline(age)*diagnosis", confounders="site", reference="site=NYU")
    path = real_data / "abide_thickness" / "subjects.csv"
    design = build_design(read_table(path, settings), settings)
    data = pd.read_csv(path, dtype={"subject": str}).set_index("subject").loc[list(design.subjects)]
    y = np.log(data.age.to_numpy()) + np.random.default_rng(0).normal(size=len(data))
    hand = ByHand("ns(age)*diagnosis + site", data)
    for text, smaller in (("site", "ns(age)*diagnosis"), ("age:diagnosis", "ns(age) + diagnosis + site")):
        assert answer(text, design, y)[1] == pytest.approx(against(hand.matrix, ByHand(smaller, data).matrix, y))
    rows = hand(site="NYU") - hand(site="USM")
    assert answer("site[NYU] - site[USM]", design, y)[1] == pytest.approx(least_squares(hand.matrix, rows, y)[1])
