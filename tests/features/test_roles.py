"""Parcels are no profile, totals are no part of a mean, and a features file may hold a covariate."""

import numpy as np
import pandas as pd
import pytest
from features.reading import read
from scipy.ndimage import gaussian_filter1d

from sbios_engine import InputError, fit, prepare

N = 40
RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame({"subject": [f"s{i}" for i in range(N)], "age": RNG.uniform(8, 60, N).round(1)})
REGIONS = pd.DataFrame(RNG.normal(2.5, 0.1, (N, 8)) + RNG.normal(0, 0.1, (N, 1))).add_suffix("x_thickavg").round(3)
HEAD = RNG.normal(1.5e6, 1e5, N).round(2)
QUICK = {"exposure": "age", "method": "mua", "workers": 1}


def t_of(outcomes, covariate):
    design = np.column_stack([PEOPLE.age, covariate / np.std(covariate), np.ones(N)])
    slopes, squares = np.linalg.lstsq(design, outcomes, rcond=None)[:2]
    return slopes[0] / np.sqrt(squares / (N - 3) * np.linalg.inv(design.T @ design)[0, 0])


def written(path, frame):
    frame.set_axis(PEOPLE.subject)[::-1].to_csv(path, sep="\t", index_label="Measure:volume")
    return path


@pytest.mark.parametrize(
    ("stems", "smooth", "kind"),
    [
        (["LH_Vis", "RH_Default_PFC"], True, "regions"),
        (["L_Default", "R_SMhand", "L_None"], True, "regions"),
        (["ROI"], True, "regions"),
        (["lh_superiorfrontal", "SFG_L_7"], False, "regions"),
        (["first", "second"], True, "profiles"),
        (["CST_left", "AF_right"], False, "profiles"),
    ],
)
def test_numbered_columns_are_judged_by_their_names_and_then_by_their_values(stems, smooth, kind):
    noise = gaussian_filter1d(RNG.normal(size=(N, len(stems), 10)), 1.5 if smooth else 0.1)
    values = (noise + RNG.normal(size=(N, len(stems), 1))).reshape(N, -1)
    frame = pd.DataFrame(values, columns=[f"{stem}_{i + 1}" for stem in stems for i in range(10)])
    assert read(PEOPLE.join(frame), features="*_*")[2].grid.nouns[0] == {"regions": "feature", "profiles": "node"}[kind]


@pytest.mark.parametrize("totals", [{"LSurfArea": 9e4, "ICV": 1.5e6}, {"LThickness": 2.5}, {"Kopfvolumen": 1500}])
def test_global_is_the_mean_of_the_regions_alone(tmp_path, totals):
    frame = REGIONS.assign(**{name: RNG.normal(size, size / 10, N) for name, size in totals.items()})
    result = fit(PEOPLE, features=written(tmp_path / "f.tsv", frame), confounders="global", **QUICK)
    np.testing.assert_allclose(result.features().t[:8], t_of(REGIONS, REGIONS.mean(axis=1)), atol=2e-3)
    assert f"Each subject's mean leaves out these totals: {', '.join(totals)}." in result.model.remarks.notes


def test_a_mean_over_thickness_and_area_is_refused():
    table = PEOPLE.join(REGIONS).join((REGIONS * 800).add_suffix("_area"))
    with pytest.raises(InputError, match="would mix units"):
        fit(table, features="*x_*", scale="global", **QUICK)


@pytest.mark.parametrize(("name", "options"), [("eTIV", {}), ("motion", {"measure": "*"})])
def test_a_covariate_is_taken_from_the_features_file(tmp_path, name, options):
    path = written(tmp_path / "f.tsv", REGIONS.assign(**{name: HEAD}))
    found = fit(PEOPLE, features=path, confounders=name, **QUICK, **options).features()
    np.testing.assert_allclose(found.t, t_of(REGIONS, HEAD), atol=2e-3)


def test_a_prepared_cohort_keeps_the_head_size_of_two_hemispheres_files(tmp_path):
    for side, half in (("lh", REGIONS.iloc[:, :4]), ("rh", REGIONS.iloc[:, 4:])):
        written(tmp_path / f"{side}.tsv", half.assign(eTIV=HEAD))
    cohort = prepare(PEOPLE, features=tmp_path / "{hemi}.tsv", out=tmp_path / "c", workers=1)
    found = fit(cohort, confounders="eTIV", **QUICK).features().set_index("name")
    np.testing.assert_allclose(found.t[REGIONS.columns], t_of(REGIONS, HEAD), atol=2e-3)
    assert not found["mask"]["eTIV"]

    written(tmp_path / "rh.tsv", REGIONS.iloc[:, 4:].assign(eTIV=HEAD[::-1]))
    with pytest.raises(InputError, match="more than one value of it"):
        fit(PEOPLE, features=tmp_path / "{hemi}.tsv", confounders="eTIV", **QUICK)
