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
