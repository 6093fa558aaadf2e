"""Profiles and regions, as pyAFQ, TractSeg, xcp_d and FreeSurfer write them, give the values of one plain table."""

import numpy as np
import pandas as pd
import pytest
from features.reading import read, written

from sbios_engine import InputError, fit, prepare

N, RNG = 8, np.random.default_rng(0)
IDS = [f"sub-{i:02d}" for i in range(N)]
TABLE = pd.DataFrame({"subject": IDS, "age": RNG.uniform(20, 70, N)})
TRACTS, REGIONS = ["AF_left", "CST_right"], ["lh_insula", "lh_cuneus", "rh_insula", "rh_cuneus"]
NODES = [f"{tract}_{node}" for tract in TRACTS for node in range(1, 6)]
PROFILES = pd.DataFrame(RNG.normal(0.5, 0.03, (N, 10)).round(4), IDS, NODES)
PARCELS = pd.DataFrame(RNG.normal(2.5, 0.1, (N, 4)).round(3), IDS, REGIONS)
HEADS = pd.Series(RNG.normal(1.5e6, 1e5, N).round(), IDS)
QUICK = {"exposure": "age", "method": "mua", "workers": 1}


def by_tract(subject):
    return pd.DataFrame(PROFILES.loc[subject].to_numpy().reshape(2, 5).T, pd.RangeIndex(1, 6, name="nodeID"), TRACTS)


def pyafq(subject):
    long = by_tract(subject).reset_index().melt("nodeID", var_name="tractID", value_name="dti_fa")
    return long.assign(dti_md=0.001)


def freesurfer(subject, side):
    rows = [f"{name[3:]:<20} 1500 900 {PARCELS.at[subject, name]} 0.4" for name in REGIONS if name.startswith(side)]
    head = [f"# hemi {side}", "# Measure Cortex, MeanThickness, Mean Thickness, 2.5, mm"]
    head.append(f"# Measure EstimatedTotalIntraCranialVol, eTIV, Intracranial Volume, {HEADS[subject]}, mm^3")
    return "\n".join([*head, "# ColHeaders StructName NumVert SurfArea ThickAvg ThickStd", *rows, ""])


def one_side(subject, side):
    own = PARCELS.loc[[subject]].filter(like=side)
    return own.rename(columns=lambda name: name[3:]).to_csv(index_label="aparc.thickness")


# The file's name: (its text, the measure, the same data as one table)
FILES = {
    "pyafq.csv": (lambda s, _: pyafq(s).to_csv(), "dti_fa", PROFILES),
    "named.csv": (lambda s, _: pyafq(s).assign(subjectID=s, sessionID=1).to_csv(index=False), "dti_fa", PROFILES),
    "Tractometry.csv": (lambda s, _: by_tract(s).to_csv(sep=";", index=False), None, PROFILES),
    "commas.csv": (lambda s, _: by_tract(s)[::-1].to_csv(sep=";", decimal=","), None, PROFILES),
    "reho.tsv": (lambda s, _: PARCELS.loc[[s]].to_csv(sep="\t", index=False), None, PARCELS),
    "coverage.tsv": (lambda s, _: PARCELS.loc[s].rename("c").to_csv(sep="\t", index_label="Node"), None, PARCELS),
    "series.csv": (lambda s, _: PARCELS.loc[s].rename("mean").to_csv(), None, PARCELS),
    "{hemi}.aparc.stats": (freesurfer, "thickness", PARCELS),
    "{hemi}.a2009s.stats": (freesurfer, "ThickAvg", PARCELS),
    "{hemi}.csv": (one_side, None, PARCELS),
}


def cohort(folder, name):
    for subject in IDS:
        for side in ("lh", "rh"):
            written(folder, f"{subject}_{name.replace('{hemi}', side)}", FILES[name][0](subject, side))
    return f"{folder}/{{subject}}_{name}"


def assert_same(found, plain):
    pd.testing.assert_frame_equal(found, plain.astype(np.float32), check_names=False)


@pytest.mark.parametrize("name", FILES)
def test_a_file_for_each_subject_gives_the_values_of_one_table(tmp_path, name):
    pattern, (_, measure, plain) = cohort(tmp_path, name), FILES[name]
    for option in ("features", "images"):
        values, _, found = read(TABLE[::-1], measure=measure, **{option: pattern})
        assert_same(values, plain[::-1])
        assert type(found.grid).__name__ == ("Tracts" if plain is PROFILES else "Parcels")


@pytest.mark.parametrize("name", ["pyafq.csv", "{hemi}.aparc.stats"])
def test_a_file_for_each_subject_gives_the_t_of_one_table(tmp_path, name):
    _, measure, plain = FILES[name]
    cohort(tmp_path, name)
    table = written(tmp_path, "t.csv", TABLE.to_csv(index=False))
    found = fit(table, features=f"{{subject}}_{name}", measure=measure, **QUICK).features()
    pd.testing.assert_frame_equal(found, fit(TABLE, features=plain, **QUICK).features())


@pytest.mark.parametrize("name", ["eTIV", "EstimatedTotalIntraCranialVol"])
def test_head_size_is_taken_from_stats_files_and_from_a_table_with_subjects_across(tmp_path, name):
    plain = fit(TABLE.assign(head=HEADS.to_numpy()), features=PARCELS, confounders="head", **QUICK).features()
    across = written(
        tmp_path, "across.csv", PARCELS.assign(**{name: HEADS}).rename(index=lambda s: s[4:] + ".long.x").T.to_csv()
    )
    for options in ({"features": cohort(tmp_path, "{hemi}.aparc.stats"), "measure": "thickness"}, {"features": across}):
        np.testing.assert_allclose(fit(TABLE, confounders=name, **options, **QUICK).features()["t"], plain["t"], 1e-5)


def test_a_bundle_that_tractseg_filled_with_zeros_is_missing(tmp_path):
    pattern = cohort(tmp_path, "Tractometry.csv")
    written(tmp_path, "sub-00_Tractometry.csv", by_tract("sub-00").assign(AF_left=0.0).to_csv(sep=";", index=False))
    expected = PROFILES.copy()
    expected.iloc[0, :5] = np.nan
    assert_same(read(TABLE, features=pattern)[0], expected)


def test_a_prepared_cohort_notices_a_changed_file_and_another_pattern(tmp_path):
    prepare(TABLE, out=tmp_path / "cohort", features=cohort(tmp_path, "reho.tsv"), workers=1)
    with pytest.raises(InputError, match="was prepared with --features"):
        fit(tmp_path / "cohort", features=cohort(tmp_path, "series.csv"), **QUICK)
    written(tmp_path, "sub-03_reho.tsv", "lh_insula\n2\n")
    with pytest.raises(InputError, match=r"sub-03_reho\.tsv"):
        fit(tmp_path / "cohort", **QUICK)


def test_a_lost_file_or_tract_is_missing_and_shifts_nothing(tmp_path):
    pattern = cohort(tmp_path, "Tractometry.csv")
    (tmp_path / "sub-05_Tractometry.csv").unlink()
    written(tmp_path, "sub-00_Tractometry.csv", by_tract("sub-00")[["CST_right"]].to_csv(index=False))
    written(tmp_path, "sub-01_Tractometry.csv", by_tract("sub-01")[TRACTS[::-1]].to_csv(sep=";", index=False))
    expected = PROFILES.drop("sub-05")
    expected.iloc[0, :5] = np.nan
    values, said, _ = read(TABLE, features=pattern)
    assert_same(values[NODES], expected)
    assert "Left out 1 subject" in said


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("Tractometry.csv", by_tract("sub-02")[:4].to_csv(sep=";", index=False), "has 4 nodes, where most have 5"),
        ("Tractometry.csv", by_tract("sub-02").to_csv(sep=";", index=False, header=False), "has no header"),
        ("named.csv", FILES["named.csv"][0]("sub-04", ""), "says that it is of sub-04"),
        ("pyafq.csv", pyafq("sub-02").drop(columns="dti_fa").to_csv(), "has the columns dti_md"),
        ("reho.tsv", PARCELS.to_csv(index=False), "has 8 nodes, where most have one row"),
        ("reho.tsv", "", "is empty"),
    ],
)
def test_a_file_unlike_the_rest_is_refused_by_name(tmp_path, name, text, message):
    pattern = cohort(tmp_path, name)
    written(tmp_path, f"sub-02_{name}", text)
    with pytest.raises(InputError, match=f"sub-02: .*{message}") as refusal:
        read(TABLE, features=pattern, measure=FILES[name][1])
    assert refusal.value.field == "features"


@pytest.mark.parametrize(
    ("option", "name", "rows"),
    [("images", "rois.tsv", 8), ("features", "timeseries.tsv", 8), ("features", "dcm.tsv", 4)],
)
def test_time_series_and_directed_matrices_are_no_profiles(tmp_path, option, name, rows):
    for subject in IDS:
        written(tmp_path, f"{subject}_{name}", PARCELS[:rows].to_csv(sep="\t", index=False))
    with pytest.raises(InputError, match=r"square matrix|not symmetric"):
        read(TABLE, **{option: f"{tmp_path}/{{subject}}_{name}"})


def test_a_region_named_like_a_column_of_ids_is_no_header(tmp_path):
    written(tmp_path, "sub-00.csv", "region,volume\nCA1,600.5\nSub,400.5\nDG,300.5\n")
    values = read(TABLE[:1], features=f"{tmp_path}/{{subject}}.csv")[0]
    assert values.iloc[0].to_dict() == {"CA1": 600.5, "Sub": 400.5, "DG": 300.5}


@pytest.mark.parametrize("ids", [IDS, [f"p{i}" for i in range(N)], [str(50001 + i) for i in range(N)]])
def test_features_with_subjects_across_are_turned(tmp_path, ids):
    table, parcels, profiles = TABLE.assign(subject=ids), PARCELS.set_axis(ids), PROFILES.set_axis(ids)
    across = parcels[::-1].T
    assert_same(read(table, features=written(tmp_path, "a.txt", across.to_csv(index_label="aparc")))[0], parcels)
    assert_same(read(table, features=written(tmp_path, "b.txt", across.to_csv()))[0], parcels)
    places = pd.MultiIndex.from_product([TRACTS, range(1, 6)], names=["tractID", "nodeID"])
    assert_same(read(table, features=written(tmp_path, "c.csv", profiles.T.set_axis(places).to_csv()))[0], profiles)


def test_features_below_a_row_of_descriptions(tmp_path):
    text = PARCELS.to_csv(index_label="subject").replace("\n", "\n,mm,mm,mm,mm\n", 1)
    assert_same(read(TABLE, features=written(tmp_path, "a.csv", text))[0], PARCELS)


SCANS = pd.DataFrame({"subject": np.repeat(IDS[:4], 2), "session": [1, 2] * 4})
SCANS["fsid"] = SCANS["subject"] + "_ses-0" + SCANS["session"].astype(str)


@pytest.mark.parametrize("across", [False, True])
@pytest.mark.parametrize("columns", [["fsid"], ["subject", "fsid"], ["subject", "session"]])
def test_longitudinal_ids_find_their_scans(tmp_path, columns, across):
    stats = PARCELS.set_axis(SCANS["fsid"] + ".long." + SCANS["subject"])[::-1]
    text = (stats.T if across else stats).to_csv(sep="\t", index_label="lh.aparc.thickness")
    values = read(SCANS[columns], features=written(tmp_path, "lh.txt", text))[0]
    np.testing.assert_array_equal(values, np.float32(PARCELS))


def test_a_scan_that_is_there_both_ways_is_matched_exactly(tmp_path):
    path = written(tmp_path, "lh.txt", "aparc,x,y\na,1,1\na.long.t,2,2\nb.long.t,3,3\nb,4,4\n")
    for ids, expected in ((["a", "b"], [1, 4]), (["a.long.t", "b.long.t"], [2, 3])):
        assert read(pd.DataFrame({"fsid": ids}), features=path)[0]["x"].tolist() == expected
