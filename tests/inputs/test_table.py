import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from inputs.makers import table_of

from sbios_engine.errors import InputError
from sbios_engine.inputs.tables import sheets
from sbios_engine.inputs.tables.columns import describe_columns, read_variable
from sbios_engine.inputs.tables.table import Table, read_table
from sbios_engine.settings import Settings

CLEAN = "subject,image,age,site\n007,a.nii,61.5,Zürich\n012,b.nii,48.25,Genève\n020,c.nii,55,Zürich\n"
SAVED = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";").replace(".5", ",5").replace(".25", ",25"),
    "spaces": CLEAN.replace(",", "   "),
    "spaces and decimal commas": CLEAN.replace(",", " ").replace(".5", ",5").replace(".25", ",25"),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without bom": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.encode("cp1252"),
    "two encodings": CLEAN.encode().replace("ü".encode(), b"\xfc", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "title": "The cohort of 2024\n\n" + CLEAN,
    "padded title": "Exported:,2024-01-02,,\n,,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "padding": CLEAN.replace(",", " ,\xa0"),
    "other case": CLEAN.replace("subject,image", "SUBJECT,Image"),
    "footnote": CLEAN + "# checked\nAges are in years\n",
    "repeated header": CLEAN.replace("012,", "subject,image,age,site\n012,"),
    "row numbers": "\n".join(f"{i or ''} {row.replace(',', ' ')}" for i, row in enumerate(CLEAN.splitlines())),
}


def values(table, name, **options):
    return read_variable(table, name, Settings(**options), table.subjects).values.tolist()


def column(table, name, **options):
    return next(column for column in describe_columns(table, Settings(**options)) if column.name == name)


def one_column(folder, cells):
    return table_of(folder, "subject\tx\n" + "".join(f"s{i}\t{cell}\n" for i, cell in enumerate(cells)))


@pytest.mark.parametrize("kind", SAVED)
def test_every_way_of_saving_gives_the_same_table(tmp_path, kind):
    table = table_of(tmp_path, SAVED[kind])
    assert table.subjects == ("007", "012", "020")
    assert table.cells[table.image_column].tolist() == ["a.nii", "b.nii", "c.nii"]
    assert values(table, "age") == [61.5, 48.25, 55]
    assert column(table, "site").levels == ("Genève", "Zürich")


def test_skipped_lines_and_a_guessed_encoding_are_noted(tmp_path):
    assert "line 1" in table_of(tmp_path, SAVED["title"]).notes[0]
    text = CLEAN.replace("Zürich", "Łódź").replace("Genève", "Brno").encode("cp1250")
    assert "--encoding" in table_of(tmp_path, text).notes[0]
    assert column(table_of(tmp_path, text, encoding="cp1250"), "site").levels == ("Brno", "Łódź")


def test_a_workbook_keeps_shown_zeros_and_exact_numbers(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Data")
    for row in (["A title"], [], ["ID", "age", "smoker"], [7, 1.234, True], [12, 2.345, "true"], [20, None, False]):
        sheet.append(row)
    for cell in sheet["A"]:
        cell.number_format = "000"
    book.save(tmp_path / "t.xlsx")
    table = read_table(tmp_path / "t.xlsx", Settings())
    assert table.subjects == ("007", "012", "020")
    assert values(table, "age", decimal="comma")[:2] == [1.234, 2.345]
    assert column(table, "smoker").levels == ("False", "True")
    assert any("sheet 'Data'" in note for note in table.notes)


@pytest.mark.parametrize("subject", ["participant_id", "eid", "f.eid", "ID", "Subj"])
@pytest.mark.parametrize("image", ["InputFile", "path", "file"])
def test_usual_names_are_recognised(tmp_path, subject, image):
    table = table_of(tmp_path, f"age,{image},{subject}\n3,a.nii,x\n4,b.nii,y\n")
    assert (table.subjects, table.image_column, table.covariates) == (("x", "y"), image, ("age",))


def test_other_names_are_given_by_option(tmp_path):
    text = "who,scan,brain,mask\nx,a.nii,m.nii,1\ny,b.nii,n.nii,0\n"
    with pytest.raises(InputError, match="--subject-column"):
        table_of(tmp_path, text)
    table = table_of(tmp_path, text, subject_column="WHO", image_column="scan", mask_column="brain")
    assert (table.subjects, table.image_column, table.mask_column) == (("x", "y"), "scan", "brain")
    assert table.covariates == ("mask",)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("subject,age\n", "no rows"),
        ("subject,age\na,1\n,2\n", r"(?s)no subject ID.*line 3"),
        ("subject,age,sex\na,1,M\nb,2,5,F\nc,F\nd,4,M\ne,5,F\n", r"(?s)line 3 \(b\) has 4.*line 4 \(c\) has 2"),
        ("subject,age,iq\na,1,9\nb,2,5,\nc,3,9\n", r"line 3 \(b\) has 4"),
        ("subject,age\n1,61,5\n2,48,2\n", "has 3 cells"),
        ('subject,age,note\na,1,"tall\nb,2,x\nc,3,y\n', "line 2: a quotation mark"),
        ("subject,path,file\na,x.nii,y.nii\n", "--image-column"),
        ("subject,mask,mask\na,x.nii,y.nii\n", "two different columns"),
        ("s1,61,M\ns2,48,F\n", "first row must name"),
        (b"\xd1\xcf\x11\xe0\x00\x81\x8d" * 9, "is not text"),
        (b"PK\x03\x04broken", "xlsx"),
    ],
)
def test_a_wrong_table_gets_a_message(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        table_of(tmp_path, text)


def test_an_absent_or_huge_table_is_refused(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="does not exist"):
        read_table(tmp_path / "absent.csv", Settings())
    monkeypatch.setattr(sheets, "MAX_BYTES", 10)
    with pytest.raises(InputError, match="over the limit"):
        table_of(tmp_path, CLEAN)


def test_lists_in_cells_are_not_taken_for_the_separator(tmp_path):
    table = table_of(tmp_path, "subject,drugs,age\na,x;y,1\nb,x;z,2\nc,y;z,3\n")
    assert values(table, "age") == [1, 2, 3]


def test_two_columns_of_one_name_are_told_apart(tmp_path):
    assert table_of(tmp_path, "subject,age,age\na,1,2\n").covariates == ("age (column 2)", "age (column 3)")


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1,5", "1,234"], {}, [1.5, 1.234]),
        (["1,500,000", "1,234"], {}, [1_500_000, 1234]),
        (["1.234,5", "2"], {}, [1234.5, 2]),
        (["1 234", "−2e3"], {}, [1234, -2000]),
        (["1.234", "2.345"], {}, [1.234, 2.345]),
        (["1,234", "2,345"], {"decimal": "point"}, [1234, 2345]),
        (["1,234", "2,345"], {"decimal": "comma"}, [1.234, 2.345]),
    ],
)
def test_numbers(tmp_path, cells, options, expected):
    assert values(one_column(tmp_path, cells), "x", **options) == expected


def test_a_mark_that_could_group_thousands_is_not_guessed(tmp_path):
    assert "--decimal" in column(one_column(tmp_path, ["1,234", "2,345"]), "x").problem
    assert "--decimal" in column(table_of(tmp_path, "id;age;icv\na;3,5;1.234\nb;4;1.456\n"), "icv").problem


@pytest.mark.parametrize("odd", ["89+", "20-25", "inf", "1_000", "4,5", "-"])
def test_text_among_numbers_is_named(tmp_path, odd):
    found = column(one_column(tmp_path, ["1.5", "2.5", odd]), "x")
    assert found.kind == "mixed"
    assert f"s2: {odd}" in found.problem


@pytest.mark.parametrize(
    ("spelling", "kind"), [("{}%", "numeric"), ("{} kg", "numeric"), ("<{} kg", "mixed"), ("0{}-Okt-2020", "mixed")]
)
def test_measures_and_dates_are_not_silent_categories(tmp_path, spelling, kind):
    assert column(one_column(tmp_path, [spelling.format(i) for i in range(1, 9)]), "x").kind == kind


def test_missing_cells_and_spellings_of_a_level(tmp_path):
    found = column(one_column(tmp_path, ["M", "m", "M ", "None", "n/a", "NA", ".", ""]), "x")
    assert (found.levels, found.reference, found.n_missing) == (("M", "None"), "M", 4)


def test_codes_are_numeric_unless_declared(tmp_path):
    table = one_column(tmp_path, ["10", "2", "2.0", "1"])
    assert column(table, "x").kind == "numeric"
    declared = column(table, "x", categorical="X", reference="x=2")
    assert (declared.levels, declared.reference) == (("1", "2", "10"), "2")


@settings(derandomize=True, deadline=None, max_examples=50, database=None)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False) | st.just(1.234), min_size=1, max_size=6))
def test_floats_survive_a_dataframe_and_json(numbers):
    table = read_table(pd.DataFrame({"x": numbers}), Settings())
    stored = Table.from_json(json.loads(json.dumps(table.to_json())))
    assert values(stored, "x", decimal="comma") == numbers
    assert stored.to_json() == table.to_json()


def test_a_dataframe_keeps_its_index_and_categories():
    frame = pd.DataFrame({"eid": [5.0, 6.0], "site": pd.Categorical([1, 2]), "x": [np.nan, 1]}).set_index("eid")
    table = read_table(frame, Settings())
    assert table.subjects == ("5", "6")
    assert (column(table, "site").kind, column(table, "x").n_missing) == ("categorical", 1)


def test_row_numbers_of_a_dataframe_never_pick_files():
    with pytest.raises(InputError, match="no column of subject IDs"):
        read_table(pd.DataFrame({"x": [1, 2]}), Settings(images="sub-{subject}.nii"))


def test_a_subject_twice_in_a_dataframes_index_is_refused():
    with pytest.raises(InputError, match="more than once"):
        read_table(pd.DataFrame({"x": [1, 2]}, index=["a", "a"]), Settings())


def test_a_damaged_stored_table_is_refused():
    with pytest.raises(InputError, match="damaged"):
        Table.from_json({"subjects": ["a"]})
