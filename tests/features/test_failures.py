"""A pipeline's marks of failure are missing values, and honest zeros and counts are not."""

import numpy as np
import pandas as pd
import pytest
from features.reading import read
from scipy.stats import linregress

from sbios_engine import InputError, fit, prepare

N = 60
RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame({"subject": [f"s{i}" for i in range(N)], "age": RNG.uniform(8, 60, N).round(1)})
THICKNESS = RNG.normal(2.6, 0.35, (N, 6)).round(3)
QUICK = {"exposure": "age", "method": "mua", "workers": 1}


def table_of(values, name="f{}_mm"):
    return pd.concat([PEOPLE, pd.DataFrame(values).rename(columns=name.format)], axis="columns")


def marked(values, mark, rows=(3, 7), columns=(0,)):
    """(the values with the mark in those cells, the same with NaN there)"""
    given, right = values.astype(float), values.astype(float)
    given[np.ix_(rows, columns)], right[np.ix_(rows, columns)] = mark, np.nan
    return given, right.astype(np.float32)


@pytest.mark.parametrize("mark", [0, -1, -999, 999])
def test_a_mark_is_left_out_of_the_fit_and_the_run_says_so(mark):
    given, right = marked(THICKNESS, mark)
    result = fit(table_of(given), features="f*", **QUICK)
    line = linregress(PEOPLE.age.drop([3, 7]), np.delete(right[:, 0], [3, 7]))
    assert result.features().t[0] == pytest.approx(line.slope / line.stderr, abs=1e-3)
    assert any(f"{mark} in 'f0_mm'" in one and "2 cells of s3, s7" in one for one in result.warnings)


@pytest.mark.parametrize(("mark", "option"), [(0, {"zeros": "value"}), (-999, {"missing_codes": "f0_mm=none"})])
def test_a_mark_can_be_declared_a_value(mark, option):
    values, told, _ = read(table_of(marked(THICKNESS, mark)[0]), features="f*", **option)
    assert values.loc["s3", "f0_mm"] == mark and "The features have" not in told


def test_a_failed_bundle_is_missing_before_it_is_smoothed():
    given, right = marked(RNG.normal(0.45, 0.05, (N, 12)), 0, range(35), range(4, 8))
    options = QUICK | {"features": "cst_*", "smooth": 3, "min_coverage": 0.2}
    found, expected = (fit(table_of(one, "cst_{}"), **options).values("t") for one in (given, right))
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_variable_measure_follows_the_tables_other_zeros(tmp_path):
    areas = np.column_stack([RNG.normal(2000, 200, (N, 3)), RNG.gamma(7, 50, N)]).round()
    given, right = marked(areas, 0, columns=range(4))
    given[[3, 7], 2] = right[[3, 7], 2] = 2000
    np.save(tmp_path / "areas.npy", given)
    np.testing.assert_array_equal(read(PEOPLE, features=tmp_path / "areas.npy")[0], right)


HONEST = {
    "lesion shares": np.clip(RNG.normal(RNG.uniform(-1, 1.5, 300), 1, (N, 300)), 0, 1),
    "percentages": np.clip(RNG.normal(-40, 60, (N, 300)), 0, 100).round(),
    "lesioned voxels": np.clip(RNG.normal(-5, 30, (N, 300)), 0, 27).round(),
    "counts": RNG.poisson(RNG.uniform(0.1, 12, 300), (N, 300)),
    "streamlines": (RNG.lognormal(RNG.uniform(0, 5, 300), 1, (N, 300)) * (RNG.random((N, 300)) < 0.6)).round(),
    "signed": RNG.normal(0.2, 1, (N, 300)).round(1),
    "yes or no": RNG.random((N, 300)) < 0.9,
}


@pytest.mark.parametrize("name", HONEST)
def test_honest_values_are_kept_with_no_warning(name):
    values, _, found = read(table_of(HONEST[name] * 1.0), features="f*")
    np.testing.assert_array_equal(values, np.float32(HONEST[name]))
    assert not found.pairing.warnings


def test_a_code_off_a_short_scale_is_found_among_features():
    given, right = marked(RNG.integers(0, 4, (N, 5)), 66)
    np.testing.assert_array_equal(read(table_of(given), features="f*")[0], right)
    assert "12 in 'f0_mm'" in read(table_of(marked(RNG.integers(0, 4, (N, 5)), 12)[0]), features="f*")[1]


@pytest.mark.parametrize(("code", "options"), [(-999, {}), (0.25, {"missing_codes": "0.25"})])
def test_matrices_lose_their_codes_and_keep_their_zeros(tmp_path, code, options):
    matrices = RNG.normal(0.5, 0.02, (N, 4, 4))
    matrices[3, 0, 1], matrices[5, 0, 2] = code, 0
    np.save(tmp_path / "m.npy", np.triu(matrices, 1) + np.triu(matrices, 1).transpose(0, 2, 1))
    values = read(PEOPLE, features=tmp_path / "m.npy", **options)[0].to_numpy()
    assert np.argwhere(np.isnan(values)).tolist() == [[3, 0]] and values[5, 1] == 0


def test_a_prepared_cohort_takes_codes_only_while_it_is_prepared(tmp_path):
    given, right = marked(THICKNESS, 7.5)
    table = table_of(given).assign(age=[7.5, *PEOPLE.age[1:]])
    cohort = prepare(table, features="f*", out=tmp_path / "c", workers=1)
    with pytest.raises(InputError, match=r"--missing-codes 7\.5 can't be applied"):
        fit(cohort, missing_codes="7.5", **QUICK)
    with pytest.raises(InputError, match="no column 'agee'"):
        fit(cohort, missing_codes="agee=7.5", **QUICK)
    assert len(fit(cohort, missing_codes="age=7.5,-5", **QUICK).model.subjects) == N - 1

    prepare(table, features="f*", missing_codes="7.5", out=cohort, workers=1)
    prepare(table, out=cohort, workers=1)  # an update keeps the codes
    assert fit(cohort, **QUICK).features()["mean"][0] == pytest.approx(np.nanmean(right[1:, 0]))
    with pytest.raises(InputError, match="--missing-codes none can't be applied"):
        fit(cohort, missing_codes="none", **QUICK)
