"""Each design holds what it says it does, judged by plain least squares and geometry."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import ndimage

from sbios_engine.errors import InputError
from sbios_engine.simulate.anatomy import Anatomy, SmoothField
from sbios_engine.simulate.designs import DESIGNS, make_design
from sbios_engine.simulate.four_regions import ACTIVE_REGIONS

SMALL = {"demo": 6, "surface": None, "pattern-1": 30, "pattern-2": 30, "whole-brain": 8, "low-resolution": 8}


def stack(simulation):
    images, masks = zip(*map(simulation.subject, range(len(simulation.table))), strict=True)
    return np.array(images), np.array(masks)


def region(simulation, *names):
    return np.isin(simulation.labels, [label for label, name in simulation.names.items() if name in names])


@pytest.mark.parametrize("name", DESIGNS)
def test_a_subject_depends_only_on_the_seed_and_its_number(name):
    few, many = (make_design(name, subjects=n, size=SMALL[name], seed=3) for n in (4, 9))
    with ThreadPoolExecutor(2) as pool:
        backwards = list(pool.map(many.subject, [3, 2, 1, 0]))
    for i, (image, mask) in enumerate(reversed(backwards)):
        np.testing.assert_array_equal(few.subject(i)[0], image)
        assert (image.dtype, mask.dtype, image.shape) == (np.float32, bool, few.grid.shape)
        assert not image[~mask].any()
    assert few.table.equals(many.table.head(4))
    assert not np.array_equal(make_design(name, subjects=4, size=SMALL[name]).subject(0)[0], few.subject(0)[0])


@pytest.mark.parametrize("name", DESIGNS)
def test_least_squares_recovers_the_truth_with_normal_errors(name):
    simulation = make_design(name, subjects=400, size=SMALL[name], noise=0.2)
    images, masks = stack(simulation)
    complete = masks.all(axis=0)
    columns = simulation.table.drop(columns="subject")
    if "sex" in columns:
        columns["sex"] = columns["sex"] == "M"
    design = np.column_stack([columns.to_numpy(float), np.ones(len(columns))])
    coefficients, squares, *_ = np.linalg.lstsq(design, images[:, complete].astype(float))
    error = np.sqrt(squares / (len(design) - design.shape[1]) * np.linalg.inv(design.T @ design)[0, 0])
    z = (coefficients[0] - simulation.truth[complete]) / error
    assert np.abs(simulation.truth[complete] / error).max() > 5
    assert np.abs(z).max() < 5
    assert z.std() == pytest.approx(1, abs=0.2)


def test_the_demo_has_both_signs_on_the_stated_sides_and_loses_the_usual_places():
    demo = make_design("demo", subjects=60, size=4)
    assert demo.truth[region(demo, "Amygdala_R")].mean() < -0.3
    assert demo.truth[region(demo, "Frontal_Mid_L")].max() > 1
    assert not demo.truth[region(demo, "Amygdala_L", "Frontal_Mid_R")].any()
    right = demo.grid.to_mm(np.flatnonzero(region(demo, "Amygdala_R")))
    assert right[:, 0].min() > 0

    coverage = stack(demo)[1].mean(axis=0)
    assert coverage[region(demo, "Rectus_L", "Rectus_R")].mean() < 0.7
    assert coverage[region(demo, "Temporal_Inf_L", "Temporal_Inf_R")].mean() < 0.8
    assert coverage[region(demo, "Paracentral_Lobule_L")].min() < 0.8
    assert coverage[region(demo, "Putamen_L", "Insula_R")].mean() > 0.99


def test_the_patterns_follow_the_paper():
    first, second = (make_design(name, subjects=300, observed=0.1) for name in ("pattern-1", "pattern-2"))
    assert first.truth.shape == (90, 90, 1)
    assert first.truth.max() == pytest.approx(np.log(1.64), abs=1e-3)
    assert np.bincount(first.labels.ravel()).tolist() == [0] + [900] * 9
    coverage = [stack(simulation)[1].mean(axis=0) for simulation in (first, second)]
    outer, ring = coverage[1] < 1, (first.truth > 0.05) & (first.truth < 0.2)
    assert outer.mean() == pytest.approx(0.1, abs=0.005)
    assert not second.truth[outer].any()
    np.testing.assert_array_equal(coverage[0] < 1, outer | ring)
    assert coverage[0][outer | ring].mean() == pytest.approx(0.1, abs=0.005)


def test_the_whole_brain_effect_is_one_patch_over_four_regions():
    simulation = make_design("whole-brain", subjects=1, size=4)
    active = simulation.truth != 0
    assert {simulation.names[label] for label in np.unique(simulation.labels[active])} == set(ACTIVE_REGIONS)
    pieces = np.bincount(ndimage.label(active)[0][active])
    assert pieces.max() > 0.99 * active.sum()


def test_a_smooth_field_has_unit_variance_and_the_width_asked_for():
    anatomy = Anatomy.at(4)
    field, rng = SmoothField(anatomy, fwhm=12), np.random.default_rng(0)
    volumes = np.array([anatomy.grid.volume(anatomy.voxels, field.draw(rng), np.nan) for _ in range(20)])
    assert np.nanvar(volumes) == pytest.approx(1, abs=0.05)
    for axis in (1, 2, 3):
        correlation = np.nanmean(volumes * np.roll(volumes, 1, axis))
        assert correlation == pytest.approx(2 ** (-2 * (4 / 12) ** 2), abs=0.05)


@pytest.mark.parametrize(
    ("name", "field", "value"),
    [
        ("demo", "observed", 0.5),
        ("demo", "size", 0),
        ("demo", "subjects", 0),
        ("demo", "seed", -1),
        ("pattern-1", "size", 50),
        ("pattern-1", "noise", float("nan")),
        ("pattern-2", "observed", 50),
    ],
)
def test_a_wrong_option_is_named(name, field, value):
    with pytest.raises(InputError, match=f"--{field}") as caught:
        make_design(name, **{field: value})
    assert caught.value.field == field
