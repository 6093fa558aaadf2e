"""Tables with descriptions, with subjects across, or with units in their cells give the design of a plain table."""

import io

import numpy as np
import pandas as pd
import pytest
from inputs.makers import design_of, table_of

from sbios_engine import InputError, Settings
from sbios_engine.design.design import build_design
from sbios_engine.inputs.tables.table import read_table

PLAIN = pd.DataFrame(
    {
        "subject": [f"s{i}" for i in range(9)],
        "score": [3.5, 8, 1, 12, 7, 9.25, 4, 6, 15],
        "arm": list("xyxyxyyxy"),
        "weight": [61, 75, 80, 55, 92, 70, 66, 83, 59],
    }
)
MODEL = {"exposure": "score", "confounders": "arm,weight"}
DAYS = np.array([563, 14, 7, 1200, 35, 70, 421, 1, 98])


def assert_is_plain(table):
    found, plain = (build_design(one, Settings(**MODEL)) for one in (table, read_table(PLAIN, Settings())))
    assert found.subjects == plain.subjects
    np.testing.assert_array_equal(found.matrix, plain.matrix)


def under_header(rows):
    return PLAIN.to_csv(index=False).replace("\n", f"\n{rows}\n", 1)


@pytest.mark.parametrize(
    "rows",
    [
        "The participant's identifier,Total of the test,Arm of the trial,Weight in kg",
        ",points,,kg",
        ",,,kg",
        'Subject ID,Score (0-30),"1 = x, 2 = y",Weight',
        'Who?,How many?,Which?,How heavy?\n"{""ImportId"":""Q1""}","{""ImportId"":""Q2""}",{},{}',
    ],
)
def test_descriptions_under_the_header_are_skipped(tmp_path, rows):
    text = under_header(rows)
    for table in (table_of(tmp_path, text), read_table(pd.read_csv(io.StringIO(text)), Settings())):
        assert_is_plain(table)
        assert "descriptions" in " ".join(table.notes)


@pytest.mark.parametrize("row", ["s99,not done,z,unknown", "pilot,absent,x,unknown", "pilot,5,z,unknown"])
def test_a_first_subject_with_words_for_numbers_is_no_description(tmp_path, row):
    assert len(table_of(tmp_path, under_header(row)).subjects) == len(PLAIN) + 1


@pytest.mark.parametrize(
    "text",
    [
        PLAIN.T.to_csv(header=False),
        PLAIN.T.to_csv(),
        PLAIN.set_index("subject").T.to_csv(sep="\t", index_label="variable"),
        "Our cohort\n" + PLAIN[["weight", "arm", "subject", "score"]].T.to_csv(header=False),
    ],
)
def test_a_table_with_subjects_across_is_turned(tmp_path, text):
    assert_is_plain(table_of(tmp_path, text, **MODEL))


def test_a_dataframe_with_subjects_across_is_turned():
    assert_is_plain(read_table(PLAIN.set_index("subject").T, Settings(**MODEL)))
    assert_is_plain(read_table(pd.read_csv(io.StringIO(PLAIN.T.to_csv(header=False))), Settings(**MODEL)))


def test_subjects_across_are_seen_before_a_model_is_chosen(tmp_path):
    assert table_of(tmp_path, ",1,2,3\nage,30,40,50\nimage,a.nii,b.nii,c.nii\n").subjects == ("1", "2", "3")
    assert table_of(tmp_path, "id,sub-1,sub-2,sub-3\niq,90,99,80\n").cells["iq"].tolist() == ["90", "99", "80"]


def test_a_short_row_of_a_table_with_subjects_across_is_refused(tmp_path):
    with pytest.raises(InputError, match="too few cells: line 2"):
        table_of(tmp_path, "subject,a,b,c\nage,30,50\nsex,F,M,F\n")


def test_subjects_with_words_for_ids_stay_down(tmp_path):
    table = table_of(tmp_path, "subject,fa_1,fa_2,fa_3\nbert,1,2,3\nfsaverage,4,5,6\n", exposure="fa_1")
    assert table.subjects == ("bert", "fsaverage")


@pytest.mark.parametrize("header", [",subjectID", '"","subject"', "Our study\n,participant_id", "\tID"])
def test_a_header_of_row_numbers_and_ids_is_no_title(tmp_path, header):
    mark = "\t" if "\t" in header else ","
    table = table_of(tmp_path, header + "".join(f"\n{i}{mark}s{i}" for i in range(4)))
    assert table.subjects == ("s0", "s1", "s2", "s3")


@pytest.mark.parametrize(
    ("cells", "values", "unit"),
    [
        ([f"{day} day{'s' * int(day > 1)}" for day in DAYS], DAYS, "day"),
        ([f"{day}d" for day in DAYS[:-1]] + ["14 weeks"], DAYS, "day"),
        ([f"{day:03d}Y" for day in DAYS], DAYS, "year"),
        ([f"{day} years {i} months" for i, day in enumerate(DAYS)], DAYS + np.arange(9) / 12, "year"),
        ([f"{day}y3mo" for day in DAYS], DAYS + 0.25, "year"),
        ([f"{day},5 mg" for day in DAYS[:-1]] + ["0,0985 g"], DAYS + 0.5, "mg"),
        ([f"{day - 20} mm3" for day in DAYS], DAYS - 20, "mm³"),
        ([f"{day / 10} mmol/L" for day in DAYS], DAYS / 10, "mmol/L"),
    ],
)
def test_numbers_with_units_are_fitted_in_the_commonest(cells, values, unit):
    design = design_of({"t": cells}, "t")
    np.testing.assert_allclose(design.matrix[:, 0] + design.offsets[0], values, atol=1e-9)
    assert f"fitted per {unit}." in " ".join(design.notes)


@pytest.mark.parametrize("odd", ["3 kg", "18 m", "18", "<5 days", "-1 year 2 months", "1,200 days"])
def test_a_cell_whose_unit_or_number_is_unclear_is_refused(odd):
    with pytest.raises(InputError, match=r"[Cc]olumn 't'"):
        design_of({"t": [f"{day} days" for day in DAYS] + [odd]}, "t")


def test_a_code_for_missing_is_found_among_numbers_with_units():
    assert list(design_of({"t": [f"{day} days" for day in (*DAYS, -9999)]}, "t").dropped) == ["s9"]
