"""Tables, atlases and maps exactly as others published them."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from inputs.makers import MNI, read_all

from sbios_engine.design.design import build_design
from sbios_engine.errors import InputError
from sbios_engine.inputs.atlases.atlas import load_atlas
from sbios_engine.inputs.preview import preview
from sbios_engine.inputs.tables.columns import describe_columns
from sbios_engine.inputs.tables.table import read_table
from sbios_engine.settings import Settings


def design(real_data, name, exposure, confounders="", **options):
    settings = Settings(exposure=exposure, confounders=confounders, **options)
    return build_design(read_table(real_data / "tables" / name, settings), settings)


def test_every_table_agrees_with_pandas(real_data):
    for path in (real_data / "tables").iterdir():
        table = read_table(path, Settings())
        expected = pd.read_csv(path, sep="," if path.suffix == ".csv" else "\t", index_col=0)
        assert table.subjects == tuple(map(str, expected.index))
        for column, (_, series) in zip(describe_columns(table, Settings()), expected.items(), strict=True):
            assert column.n_missing == series.isna().sum()
            if series.dtype.kind in "if" and series.notna().any():
                assert column.kind == "numeric"


def test_designs_from_published_tables(real_data):
    assert list(design(real_data, "ds000117_crlf_na.tsv", "age", "sex").dropped) == ["sub-emptyroom"]
    mixed = design(real_data, "ds000244_decimal_comma_mixed.tsv", "age", "handedness score")
    np.testing.assert_allclose((mixed.matrix + mixed.offsets)[0], [39.5, 0.3, 1])
    assert design(real_data, "ds000221_age_bins.tsv", "age (5-year bins)", "gender").terms.n_exposures == 11
    assert design(real_data, "mrs_fmrs_age_ranges_crlf.tsv", "sex", "age").terms.names[1] == "age[25-30]"
    assert design(real_data, "ds009_na_wide.tsv", "m_AN-SN", "age*gender").terms.exposures == ("m_AN-SN",)
    with pytest.raises(InputError, match=r"4 subjects can't support .*47-0\.0"):
        design(real_data, "ukb_toy_dash_names.csv", "47-0.0")
    assert design(real_data, "ukb_toy_f_dot_names.tab", "f.189.0.0", "f.31.0.0").terms.names[1] == "f.31.0.0"
    with pytest.raises(InputError, match=r"(?s)sub-05: 89\+.*sub-13: 89\+"):
        design(real_data, "genetics_ukbb_age_89plus.tsv", "age")


@pytest.mark.parametrize(
    ("image", "names", "count", "last"),
    [
        ("AAL3v1", "AAL3v1.nii.txt", 166, "Raphe_M"),
        ("AAL3v1", "AAL3v1.xml", 166, "Raphe_M"),
        ("HarvardOxford-cort-maxprob-thr25-2mm", "HarvardOxford-Cortical.xml", 48, "Occipital Pole"),
        ("HarvardOxford-cortl-maxprob-thr25-2mm", "HarvardOxford-cortl_dseg.tsv", 96, "Right Occipital Pole"),
        ("HarvardOxford-sub-maxprob-thr25-2mm", "HarvardOxford-Subcortical.xml", 21, "Right Accumbens"),
        (
            "Schaefer2018_100Parcels_7Networks_order_FSLMNI152_2mm",
            "Schaefer2018_100Parcels_7Networks_order.txt",
            100,
            "7Networks_RH_Default_pCunPCC_2",
        ),
    ],
)
def test_atlases_with_names_given_or_found(real_data, image, names, count, last):
    path = real_data / "atlases" / f"{image}.nii.gz"
    atlas = load_atlas(Settings(atlas=path, labels=path.with_name(names)), MNI)
    assert (len(atlas.names), atlas.names[max(atlas.names)], atlas.warnings) == (count, last, ())
    assert load_atlas(Settings(atlas=path), MNI).names == atlas.names


def test_another_atlass_names_are_caught(real_data):
    cort, cortl = (real_data / f"atlases/HarvardOxford-{part}-maxprob-thr25-2mm.nii.gz" for part in ("cort", "cortl"))
    with pytest.raises(InputError, match="another atlas"):
        load_atlas(Settings(atlas=cortl, labels=cort.with_name("HarvardOxford-Cortical.xml")), MNI)
    atlas = load_atlas(Settings(atlas=cort, labels=cort.with_name("HarvardOxford-cortl_dseg.tsv")), MNI)
    assert "belong together" in atlas.warnings[0]


@pytest.mark.parametrize(
    ("name", "first", "warning"),
    [("pain21", "pain_01", "scale far"), ("wager2008", "00810001", "no orientation"), ("woo2014_heat", "sub_01", None)],
)
def test_cohorts(real_data, name, first, warning):
    path = next((real_data / name).glob("*.csv"))
    table = read_table(path, Settings())
    look = preview(table, Settings(), most=21)
    assert (table.subjects[0], look.survey.atlas.name) == (first, "AAL")
    assert [warning in text for text in look.warnings] == ([True] if warning else [])

    image = path.parent / table.cells["image"].iloc[-1]
    expected = nib.as_closest_canonical(nib.squeeze_image(nib.load(image))).get_fdata()
    volumes, _ = read_all(read_table(pd.DataFrame({"image": [image]}), Settings()))
    np.testing.assert_array_equal(volumes[0], np.where(expected == 0, np.nan, expected))
