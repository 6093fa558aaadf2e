"""The levels that Stata, FreeSurfer and pandas declare."""

import json

import numpy as np
import pandas as pd
import pytest
from inputs.makers import design_of, table_of

from sbios_engine import Settings
from sbios_engine.design.design import build_design
from sbios_engine.inputs.tables.table import Table, read_table


def stored_design(table, exposure, **options):
    """From the copy of `table` that a prepared cohort keeps."""
    return build_design(
        Table.from_json(json.loads(json.dumps(table.to_json()))), Settings(exposure=exposure, **options)
    )


def stata(folder, codes, labels, version=118):
    frame = pd.DataFrame({"subject": [f"s{i}" for i in range(12)], "x": np.resize(codes, 12)})
    frame.to_stata(folder / "t.dta", write_index=False, value_labels={"x": labels}, version=version)
    return read_table(folder / "t.dta", Settings())


@pytest.mark.parametrize("version", [114, 118])
def test_statas_lowest_code_is_the_reference(tmp_path, version):
    table = stata(tmp_path, [2, 10, 0], {10: "AD", 0: "control", 2: "MCI", 5: "unused"}, version)
    design = stored_design(table, "x")
    assert design.terms.meanings == ("for x MCI against control", "for x AD against control")
    np.testing.assert_allclose((design.matrix + design.offsets)[:3, :2], [[1, 0], [0, 1], [0, 0]], atol=1e-12)
    assert stored_design(table, "x", reference="x=AD").terms.exposures == ("x[control]", "x[MCI]")


def test_codes_that_share_a_label_stay_apart(tmp_path):
    table = stata(tmp_path, [0, 1, 2], {0: "Clerk", 1: "Other", 2: "other"})
    assert stored_design(table, "x").terms.exposures == ("x[Other (1)]", "x[other (2)]")


@pytest.mark.parametrize(
    ("codes", "labels", "name"),
    [
        ([31, 47, 52, -9], {-9: "Missing"}, "x"),
        ([31.5, 47, 52, 60], {60: "Don't know / refused"}, "x"),
        ([1, 3, 5, 6], {1: "never", 5: "always", 6: "Unknown"}, "x"),
        ([0, 1, 1, 9], {0: "no", 1: "yes", 9: "unknown"}, "x[yes]"),
        ([0, 1, 1, 9], {0: "0. no", 1: "1. yes", 9: "9. Missing - not asked"}, "x[1. yes]"),
    ],
)
def test_a_code_labelled_as_missing_is_missing(tmp_path, codes, labels, name):
    table = stata(tmp_path, codes, labels)
    design = stored_design(table, "x")
    assert design.terms.exposures == (name,) and list(design.dropped) == ["s3", "s7", "s11"]
    assert design.offsets[0] == pytest.approx(np.mean(codes[:3]))
    assert f"x {codes[3]} ({labels[codes[3]]})" in table.notes[0]


def test_unknown_is_a_level_when_it_is_coded_as_one(tmp_path):
    design = stored_design(stata(tmp_path, [1, 2, 3], {1: "left", 2: "right", 3: "unknown"}), "x")
    assert design.terms.exposures == ("x[right]", "x[unknown]") and "taken as a level" in design.warnings[0]


@pytest.mark.parametrize("classes", [("1", "2", "3"), ("control", "MCI", "AD")])
def test_fsgd_classes_are_levels_in_the_order_declared(tmp_path, classes):
    text = "GroupDescriptorFile 1\n" + "".join(f"Class {name}\n" for name in classes)
    text += "".join(f"Input s{i} {classes[2 - i % 3]}\n" for i in range(9))
    design = stored_design(table_of(tmp_path, text, "g.fsgd"), "class")
    assert design.terms.exposures == (f"class[{classes[1]}]", f"class[{classes[2]}]")


def test_a_dataframes_categories_keep_an_order_that_was_chosen():
    chosen = pd.Categorical(["case", "control"] * 4, ["control", "case"])
    assert design_of({"dx": chosen}, "dx").terms.exposures == ("dx[case]",)
    assert design_of({"site": pd.Categorical(["s10", "s2"] * 4)}, "site").terms.exposures == ("site[s10]",)
