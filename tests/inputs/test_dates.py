"""Dates are fitted as elapsed time, however they are spelt."""

import datetime

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from inputs.makers import AFFINE, design_of

from sbios_engine import InputError, Settings, fit
from sbios_engine.design.design import build_design
from sbios_engine.inputs.tables.table import read_table

DAYS = np.array([0, 1, 2, 14, 33, 60, 61, 62, 99, 200, 367, 999])  # over a new year and a leap day
FIRST = datetime.datetime(2019, 12, 30)
DATES = [FIRST + datetime.timedelta(int(day)) for day in DAYS]


def values_of(design):
    return design.matrix[:, 0] + design.offsets[0]


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y%m%d", "%Y%m%d.0", "%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%m%Y"),
        *("%d/%m/%y", "%m/%d/%y", "%Y %m %d", "%d-%b-%Y", "%d-%b-%y", "%d%b%Y", "%B %d, %Y", "%a %d %B %Y"),
        *("%Y-%m-%dT00:00:00Z", "%m/%d/%Y 12:00 AM", "%d%b%Y:00:00:00", "%Y%m%d000000", "%Y年%m月%d日"),
        "%a %b %d %H:%M:%S %Y",
    ],
)
def test_any_spelling_is_days_since_the_first(spelling):
    design = design_of({"scan": [date.strftime(spelling) for date in DATES]}, "scan")
    np.testing.assert_allclose(values_of(design), DAYS, atol=1e-9)
    assert design.terms.meanings == ("per day of scan",)
    assert "days since the earliest" in design.notes[0] and not design.warnings and not design.dropped


@pytest.mark.parametrize(
    ("cells", "days"),
    [
        (
            ["2019-12-31 18:00", "2020-01-01T00:00:00", "2020-01-01T08:00:00+02:00", "20200102T0600"],
            [0, 0.25, 0.5, 1.5],
        ),
        (["31/12/99", "1/1/00", "31/12/68", "1/1/69"], [11322, 11323, 0, 1]),
        (["Dec 2019", "2020-01", "2/2020", "1 Mar 2020"], [0, 31, 62, 91]),
        (pd.to_timedelta([0, 36, -12, 48], unit="h"), [0, 1.5, -0.5, 2]),
    ],
)
def test_times_centuries_months_and_durations(cells, days):
    np.testing.assert_allclose(values_of(design_of({"t": [*cells, *cells]}, "t")), days * 2, atol=1e-9)


@pytest.mark.parametrize("name", ["t.xlsx", "t.dta"])
def test_dates_that_a_file_types(tmp_path, name):
    frame = pd.DataFrame({"subject": list("abcdefghijklm"), "scan": [*DATES, pd.NaT]})
    if name == "t.xlsx":
        frame.to_excel(tmp_path / name, index=False)
    else:
        frame.to_stata(tmp_path / name, write_index=False, convert_dates={"scan": "td"})
    settings = Settings(exposure="scan")
    design = build_design(read_table(tmp_path / name, settings), settings)
    np.testing.assert_allclose(values_of(design), DAYS, atol=1e-9)
    assert list(design.dropped) == ["m"]


def test_a_fit_gives_the_effect_per_day():
    noise = np.random.default_rng(0).normal(5, 0.01, (len(DAYS), 3, 3, 3))
    images = [nib.Nifti1Image(one + 0.01 * day, AFFINE) for one, day in zip(noise, DAYS, strict=True)]
    result = fit(pd.DataFrame({"image": images, "scan": DATES}), exposure="scan", method="mua", atlas="none", workers=1)
    np.testing.assert_allclose(result.values("effect"), 0.01, rtol=0.01)
    assert result.units == "image units, per day of scan"


def test_an_unclear_order_is_refused_unless_another_row_settles_it():
    cells = [f"0{day}/02/2020" for day in range(1, 8)]
    with pytest.raises(InputError, match="day first or the month first: 01/02/2020 may be 2020-02-01 or 2020-01-02"):
        design_of({"scan": cells}, "scan")
    design = design_of({"scan": [*cells, "13/02/2020"]}, "scan", exclude="s7")
    np.testing.assert_allclose(values_of(design), range(7), atol=1e-9)


def test_a_short_year_is_never_guessed_to_come_first():
    with pytest.raises(InputError, match="day first or the year first"):
        design_of({"born": [f"15/03/{year}" for year in range(10, 18)]}, "born")


@pytest.mark.parametrize(("spelling", "odd"), [("%Y%m%d", "20190231"), ("%d/%m/%Y", "12/31/2019"), ("%F", "soon")])
def test_a_cell_that_is_no_date_is_named(spelling, odd):
    with pytest.raises(InputError, match=f"s12: {odd}"):
        design_of({"scan": [*(date.strftime(spelling) for date in DATES), odd]}, "scan")


@pytest.mark.parametrize("first", [20_190_000, 1_500_000, 201_901, 2019])
def test_other_numbers_stay_numbers(first):
    numbers = first + 137 * np.arange(12)
    design = design_of({"x": numbers}, "x")
    np.testing.assert_allclose(values_of(design), numbers)
    assert design.terms.meanings == ("per unit of x",) and not design.warnings


def test_numbers_under_the_name_of_a_date_get_a_warning():
    assert "named as a date" in design_of({"scan_date": 43830 + DAYS}, "scan_date").warnings[0]


def test_six_digits_are_dates_if_several_are():
    months = pd.date_range("2019-07-01", periods=9, freq="MS")
    design = design_of({"x": months.strftime("%Y%m")}, "x")
    np.testing.assert_allclose(values_of(design), (months - months[0]).days, atol=1e-9)
    born = design_of({"x": [date.replace(year=date.year - 40).strftime("%y%m%d") for date in DATES]}, "x")
    np.testing.assert_allclose(values_of(born), DAYS, atol=1e-9)
    with pytest.raises(InputError, match="191230 may be 2030-12-19 or 2019-12-30"):
        design_of({"x": [date.strftime("%y%m%d") for date in DATES]}, "x")
    assert design_of({"x": [101010, 111111, 121212] * 3}, "x").terms.meanings == ("per unit of x",)


def test_dates_may_be_declared_categories():
    assert design_of({"scan": DATES[:2] * 4}, "C(scan)").terms.exposures == ("scan[2019-12-31]",)
