"""Codes for missing, and rows that are not independent."""

import numpy as np
import pytest
from inputs.makers import design_of

RNG = np.random.default_rng(0)
AGE = RNG.uniform(20, 70, 40).round(1)


def with_first(values, *first):
    return np.array([*first, *values[len(first) :]])


@pytest.mark.parametrize("code", [-999, -1, -3, 999, 888])
def test_a_clear_code_is_missing_unless_it_is_declared_a_value(code):
    design = design_of({"age": with_first(AGE, code, code)}, "age")
    assert list(design.dropped) == ["s0", "s1"] and f"has {code} far" in design.warnings[0]
    assert design.offsets[0] == pytest.approx(AGE[2:].mean())
    assert not design_of({"age": with_first(AGE, code, code)}, "age", missing_codes="none").dropped


@pytest.mark.parametrize(
    "values", [[-3, -1, 1, 3], [-1, 0, 1], [-1, -1, 2], [-4, -3, -2, -1, 0, 1, 2], [70, 77, 84, 88, 95, 99], [0, 1, 2]]
)
def test_contrasts_and_scores_are_values(values):
    design = design_of({"x": np.resize(values, 40)}, "x")
    assert not design.dropped and not design.warnings


def test_a_doubtful_code_is_reported_and_can_be_declared_for_one_column():
    columns = {"days": with_first(np.arange(40) % 8, -1), "z": with_first(RNG.normal(size=40), 0, -1)}
    assert "--missing-codes 'days=-1'" in design_of(columns, "days", "z").warnings[0]
    assert list(design_of(columns, "days", "z", missing_codes="days=-1").dropped) == ["s0"]
    assert list(design_of(columns, "days", "z", missing_codes="-1").dropped) == ["s0", "s1"]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("record_id", 100 + np.arange(40) // 2),
        ("Family_ID", with_first(np.arange(40), 1)),
        ("Proband", np.arange(40) // 2),
        ("code", [f"K{i}" for i in RNG.integers(0, 25, 40)]),
        ("image", [f"sub-{i // 2}_ses-{i % 2}.nii" for i in range(40)]),
    ],
)
def test_repeats_are_noticed_under_any_name(name, values):
    (warning,) = design_of({"age": AGE, name: values}, "age").warnings
    assert "not independent" in warning and "--groups" in warning


def test_ordinary_columns_are_not_taken_for_repeats():
    columns = {"age": AGE, "years": AGE.round(), "site_id": np.arange(40) % 6, "mother_education": np.arange(40) % 7}
    assert not design_of(columns | {"band": [f"{a:.0f}-{a + 4:.0f}" for a in AGE // 5 * 5]}, "age").warnings


@pytest.mark.parametrize(
    ("scale", "codes"),
    [
        *(([1, 2, 3, 4, 5], codes) for codes in ([9], [8], [8, 9], [7, 9], [-1])),
        *(([0, 1, 2, 3], codes) for codes in ([-1], [9], [8])),
        ([1, 2, 3], [-1]),
        ([0, 1, 2], [-1]),
        ([0, 1], [-1]),
        ([1, 2], [7]),
        ([1, 2, 4, 5], [9]),
        ([0, 0.5, 1, 2, 3], [9]),
        (range(1, 8), [9]),
        (range(-3, 4), [-9]),
        (range(55, 92), [99]),
    ],
)
def test_a_code_just_outside_a_scale_is_reported(scale, codes):
    values = with_first(np.resize(scale, 40), *codes)
    (warning,) = design_of({"x": values}, "x").warnings
    entries = ",".join(f"x={code}" for code in codes)
    assert f"--missing-codes '{entries}'" in warning
    assert design_of({"x": values}, "x", missing_codes=entries).offsets[0] == pytest.approx(values[len(codes) :].mean())
    assert not design_of({"x": values}, "x", missing_codes="x=none").warnings


def test_high_percentages_are_never_dropped():
    assert not design_of({"oxygen": np.resize([93, 94, 97, 98, 99], 40)}, "oxygen").dropped
    assert list(design_of({"pain": with_first(np.arange(40) % 5, 98, 99)}, "pain").dropped) == ["s0", "s1"]


def test_a_difference_may_be_a_little_below_zero():
    assert not design_of({"mood_change": with_first(np.arange(40) % 4, -1)}, "mood_change").warnings


@pytest.mark.parametrize(
    ("counts", "warned"),
    [
        ([1, 4, 9, 12, 9, 4, 1], False),
        ([4, 4, 9, 12, 9, 4, 1], True),  # too many for the tail
        ([1, 12, 9, 7, 5, 3, 1], True),  # a count, which is commonest at 0
        ([1, 6, 6, 7, 6, 7, 7], True),
        ([1, 3, 14, 19, 3], True),  # 0 to 3
        ([1, 3, 10, 14, 9, 3], True),  # 0 to 4
    ],
)
def test_minus_one_is_unremarked_only_as_the_tail_of_a_longer_score(counts, warned):
    values = np.repeat(np.arange(len(counts)) - 1, counts)
    design = design_of({"x": values}, "x")
    assert any("has -1, which" in warning for warning in design.warnings) == warned and not design.dropped


def test_declaring_one_code_does_not_hide_another():
    design = design_of({"x": with_first(np.arange(40) % 5 + 1, 9, 8)}, "x", missing_codes="9")
    assert list(design.dropped) == ["s0"] and "has 8, which" in design.warnings[0]


@pytest.mark.parametrize(
    "values",
    [
        [1, 2, 4, 8],
        [0, 1, 2, 4, 8],
        [0, 3, 6, 9],
        range(1, 10),
        [0, 1, 2, 3, 7],
        range(80, 100),
        [*range(6)] * 6 + [6, 8],
    ],
)
def test_doses_counts_and_full_scales_are_values(values):
    assert not design_of({"x": np.resize(values, 40)}, "x").warnings


@pytest.mark.parametrize(("name", "visits"), [("family_id", 2), ("family_id", 6), ("code", 3)])
def test_groups_of_subjects_do_not_hide_families(name, visits):
    person, visit = np.divmod(np.arange(24 * visits), visits)
    columns = {"record": person, "visit": visit, name: [f"K{i // 2}" for i in person], "age": AGE[person]}
    (warning,) = design_of(columns, "age", groups="record").warnings
    assert f"24 groups share their '{name}'" in warning
    assert not any("share" in warning for warning in design_of(columns, "age", groups=name).warnings)


def test_many_visits_are_not_taken_for_families():
    person, visit = np.divmod(np.arange(72), 12)
    design = design_of({"record": person, "scan": [f"v{i}" for i in visit], "t": visit}, "t", groups="record")
    assert not any("share" in warning for warning in design.warnings)


@pytest.mark.parametrize(("foot", "dropped"), [(["Mean", "SD"], 2), (["Total:"], 1), (["SD"], 0), (["mean", "AB"], 0)])
def test_a_spreadsheets_totals_are_no_subjects(foot, dropped):
    design = design_of({"subject": [*"abcdef", *foot], "x": AGE[: 6 + len(foot)]}, "x")
    assert sorted(design.dropped) == foot[:dropped] and len(design.subjects) == 6 + len(foot) - dropped


@pytest.mark.parametrize("categorical", ["", "x"])
@pytest.mark.parametrize("scale", [[0, 1], [0, 1, 2], [1, 2, 3, 4, 5], range(11)])
@pytest.mark.parametrize("code", [66, 95, 996, -9, -66, -9999])
def test_a_code_far_off_a_short_scale_is_missing_from_numbers_and_categories(categorical, scale, code):
    design = design_of({"x": with_first(np.resize(scale, 40), code, code, code)}, "x", categorical=categorical)
    assert list(design.dropped) == ["s0", "s1", "s2"] and f"has {code} far" in design.warnings[0]


@pytest.mark.parametrize("categorical", ["", "x"])
@pytest.mark.parametrize(
    ("scale", "codes"),
    [([1, 2, 3], [-5]), ([1, 2, 3], [-2, 12]), ([0, 1], [5]), (range(1, 6), [50]), (range(-3, 4), [-12])],
)
def test_any_other_number_off_a_short_scale_is_reported_and_is_no_reference(categorical, scale, codes):
    design = design_of({"x": with_first(np.resize(scale, 40), *codes * 2)}, "x", categorical=categorical)
    assert not design.dropped and ",".join(f"x={code}" for code in codes) in design.warnings[0]
    assert design.recipe.variables["x"].column.reference == (str(scale[0]) if categorical else None)


@pytest.mark.parametrize("code", ["-9999", "-9", "999.0", "?"])
@pytest.mark.parametrize("term", ["sex", "C(sex)"])
def test_a_code_among_words_is_no_level(code, term):
    design = design_of({"sex": with_first(np.resize(["F", "M"], 40), code, code)}, term)
    assert design.terms.meanings == ("for sex M against F",) and list(design.dropped) == ["s0", "s1"]


def test_a_rare_zero_far_below_a_measure_is_missing_but_a_group_of_zeros_is_not():
    size = np.random.default_rng(1).normal(1.5e6, 1.5e5, 40)
    assert list(design_of({"icv": with_first(size, 0)}, "icv").dropped) == ["s0"]
    assert not design_of({"dose": with_first(size, *[0] * 15)}, "dose").dropped
    assert not design_of({"age": with_first(AGE - 20, 0)}, "age").dropped
