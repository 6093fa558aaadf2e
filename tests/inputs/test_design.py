import numpy as np
import pytest
from inputs.makers import design_of, table_of

from sbios_engine.design.design import build_design
from sbios_engine.design.formula import parse_terms
from sbios_engine.errors import InputError
from sbios_engine.settings import Settings

N = 48
RNG = np.random.default_rng(0)
DATA = {
    "age": RNG.uniform(45, 80, N),
    "sex": np.tile(["F", "M"], N // 2),
    "male": np.tile([0, 1], N // 2),
    "site": np.repeat([1, 2, 3], N // 3),
    "head": RNG.normal(1.5e6, 1e5, N),
}


def coefficients(design, y):
    return dict(zip(design.terms.names, np.linalg.lstsq(design.matrix, y, rcond=None)[0], strict=True))


def test_layout_and_units():
    design = design_of(DATA, "age", "sex,head,age:sex")
    assert design.terms.names == ("age", "sex[M]", "head", "age:sex[M]", "intercept")
    np.testing.assert_allclose(design.matrix.mean(axis=0), [0, 0, 0, 0, 1], atol=1e-8)
    np.testing.assert_allclose((design.matrix + design.offsets)[:, :2], np.c_[DATA["age"], DATA["male"]])
    assert design.warnings == ()


@pytest.mark.parametrize(("sex", "where"), [("sex", "sex is F"), ("male", "male is 0")])
def test_an_exposure_in_an_interaction_is_the_slope_at_the_reference(sex, where):
    design = design_of(DATA, "age", f"age*{sex}")
    assert coefficients(design, DATA["age"] * (2 + 5 * DATA["male"]))["age"] == pytest.approx(2)
    assert design.terms.meanings == (f"per unit of age, where {where}",)


def test_a_square_is_centred_at_the_mean():
    design = design_of(DATA, "age", "age^2")
    fitted = coefficients(design, DATA["age"] ** 2)
    assert (fitted["age"], fitted["age^2"]) == pytest.approx((2 * DATA["age"].mean(), 1))
    assert "where age is at its mean" in design.terms.meanings[0]


def test_a_profile_predicts_the_mean_were_everybody_at_one_value():
    def outcome(age):
        return 3 + 0.1 * age**2 + age * DATA["male"] - 4 * DATA["site"]

    design = design_of(DATA, "age", "age^2,age*sex,site")
    values, rows = design.terms.profiles["age"]
    predicted = rows @ list(coefficients(design, outcome(DATA["age"])).values())
    np.testing.assert_allclose(predicted, [outcome(value).mean() for value in values])
    assert (values[0], values[-1]) == (DATA["age"].min(), DATA["age"].max())


def test_a_categorical_exposure_gives_a_contrast_for_each_other_level():
    design = design_of(DATA, "C(site)", reference="site=2")
    assert design.terms.exposures == ("site[1]", "site[3]")
    assert design.terms.meanings == ("for site 1 against 2", "for site 3 against 2")
    assert list(coefficients(design, DATA["site"] ** 2.0).values())[:2] == pytest.approx([-3, 5])


def test_the_intercept_is_a_one_sample_test():
    design = design_of(DATA, "intercept", "age")
    assert design.terms.names == ("intercept", "age")
    assert coefficients(design, DATA["age"])["intercept"] == pytest.approx(DATA["age"].mean())


def test_subjects_are_dropped_only_for_columns_in_use(tmp_path):
    rows = [f"s{i},{i}.nii,{i * i},n/a" for i in range(6)] + ["x,x.nii,NA,1", "y,,3,1", "z,z.nii,89+,1"]
    table = table_of(tmp_path, "\n".join(["subject,image,age,unused", *rows]))
    design = build_design(table, Settings(exposure="age"), subjects=set(table.subjects) - {"z"})
    assert design.subjects == tuple(f"s{i}" for i in range(6))
    assert design.dropped == {"x": "no value for age", "y": "no value for image"}


def test_the_order_of_rows_changes_nothing():
    order = np.random.default_rng(1).permutation(N)
    first = design_of(DATA, "sex", "age*C(site)")
    second = design_of({name: values[order] for name, values in DATA.items()}, "sex", "age*C(site)")
    assert first.terms.names == second.terms.names
    np.testing.assert_allclose(first.matrix[order], second.matrix, atol=1e-10)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_units_never_look_like_collinearity(scale):
    assert design_of(DATA | {"head": DATA["head"] * scale}, "male", "head,head^2").warnings == ()


@pytest.mark.parametrize(
    ("exposure", "confounders", "options", "message"),
    [
        ("", "", {}, "--exposure"),
        ("agee", "sexx", {}, r"(?s)Did you mean 'age'.*Did you mean 'sex'"),
        ("age", "age", {}, "both an exposure and a confounder"),
        ("intercept,age", "", {}, "one-sample"),
        ("age", "age:sex", {}, "age:sex needs sex"),
        ("sex", "age^2", {}, r"age\^2 needs age"),
        ("age", "sex,sex^2", {}, "categorical"),
        ("age", "sex,male", {}, r"male follows from sex\[M\]"),
        ("age", "same", {}, "'same' is constant"),
        ("age", "blank", {}, "blank: 48 missing"),
        ("age", "C(head)", {}, r"48 subjects can't support.*age, head\["),
        ("sex", "C(head)*C(age)", {}, "limit is 200"),
        ("age", "site", {"categorical": "sight"}, "no column 'sight'"),
        ("age", "site", {"reference": "site=2"}, "--categorical"),
        ("age", "sex", {"reference": "sex=X"}, "levels are F, M"),
        ("age", "sex", {"reference": "F"}, "sex=F"),
    ],
)
def test_a_wrong_design_gets_a_message(exposure, confounders, options, message):
    with pytest.raises(InputError, match=message):
        design_of(DATA | {"same": [7] * N, "blank": [None] * N}, exposure, confounders, **options)


def test_a_column_called_intercept_is_not_mistaken_for_the_test():
    with pytest.raises(InputError, match="also the column"):
        design_of({"Intercept": DATA["age"]}, "Intercept")


def test_likely_slips_are_warned_of():
    columns = DATA | {"age": [6100, *DATA["age"][1:]], "sex": ["Male", *DATA["sex"][1:]], "twin": DATA["head"] + 1e3}
    columns["twin"][1:4] += 1e4
    design = design_of(columns, "head", "age,sex,site,twin")
    assert all(text in " ".join(design.warnings) for text in ("s0 (high)", "M and Male", "variance of head"))
    assert any("'site' (1, 2, 3) is taken as numeric" in note for note in design.notes)


COLUMNS = ["a", "b", "c", "a:b", "21003-2.0", "f.31.0.0", "Âge (ans)", "(x)", "Dose", "dose", "v0"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a:b", [["a:b"]]),
        ("`a`:b", [["a", "b"]]),
        ("a * c", [["a"], ["c"], ["a", "c"]]),
        ("a + B", [["a"], ["b"]]),
        ("(a+b):c", [["a", "c"], ["b", "c"]]),
        ("21003-2.0:f.31.0.0", [["21003-2.0", "f.31.0.0"]]),
        ("(âge (ans)+(x)):v0", [["Âge (ans)", "v0"], ["(x)", "v0"]]),
        ("C(Âge (ans))", [["Âge (ans)"]]),
        ("dose", [["dose"]]),
        ("c^2", [["c", "c"]]),
        ("I(c**2):a", [["c", "c", "a"]]),
        ("c*c", [["c"], ["c"], ["c", "c"]]),
        ("spline(Âge (ans), 6):log( a )", [["spline(Âge (ans), 6)", "log(a)"]]),
        ("spline(a, df=4) + poly(`a:b`,3) + sqrt(c)^2", [["spline(a)"], ["poly(a:b, 3)"], ["sqrt(c)", "sqrt(c)"]]),
    ],
)
def test_terms(text, expected):
    terms, _ = parse_terms(text, COLUMNS, "exposure")
    assert [[one.name for one, power in term.factors for _ in range(power)] for term in terms] == expected


@pytest.mark.parametrize(
    "text",
    [
        "DOSE",
        "a-c",
        "a/c",
        "a c",
        "a:",
        "(a",
        "a)",
        "()",
        "a(c)",
        "exp(a)",
        "log(a, 2)",
        "log(a+c)",
        "log(log(a))",
        "poly(a)",
        "poly(a, 7)",
        "spline(a, 1)",
        "spline(a, 2.5)",
        "spline(a)^2",
        "I(a+c)",
        "(a+c)^2",
        "a^0",
        "a^2.5",
        "a^99",
        "*".join("a" * 30),
        "(" * 900 + "a+c" + ")" * 900,
        "a+" * 2000 + "a",
    ],
    ids=lambda text: text[:12],
)
def test_what_is_not_a_term_is_refused(text):
    with pytest.raises(InputError):
        parse_terms(text, COLUMNS, "exposure")


@pytest.mark.parametrize("wrap", ["{}", "age*{}", "I({})", "C({})", "log({})", "spline(age, {})", "{{{}}}", "age*`{}`"])
def test_a_term_never_runs_code(tmp_path, wrap):
    code = f"__import__('pathlib').Path({str(tmp_path / 'ran')!r}).touch()"
    with pytest.raises(InputError):
        design_of(DATA, (wrap.format(code),))
    assert design_of(DATA | {code: DATA["head"]}, (f"age*`{code}`",)).terms.exposures[1] == code
    assert not (tmp_path / "ran").exists()
