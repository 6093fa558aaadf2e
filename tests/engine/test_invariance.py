"""Changes of presentation leave least squares the same, and the posterior the same within Monte Carlo error."""

import itertools

import nibabel as nib
import numpy as np
import pytest
from engine.cohorts import QUICK, toy
from hypothesis import given, settings
from hypothesis import strategies as st

from sbios_engine import fit

seeded = settings(max_examples=5, derandomize=True, deadline=None, database=None)
COHORT = toy(n=80, peak=0.3)
OPTIONS = QUICK | {"atlas": COHORT.atlas, "draws": 400}
scales = st.builds(lambda power, sign: sign * 10.0**power, st.integers(-6, 6), st.sampled_from([1.7, -1.3]))


@pytest.fixture(scope="module")
def reference():
    return fit(COHORT.frame(), **OPTIONS)


def assert_same(result, reference, factor=1.0):
    def volume(fitted, name):
        return nib.as_closest_canonical(fitted.image(name)).get_fdata()

    np.testing.assert_allclose(volume(result, "mua_effect") / factor, volume(reference, "mua_effect"), atol=1e-5)
    np.testing.assert_allclose(volume(result, "t") * np.sign(factor), volume(reference, "t"), atol=1e-4)
    gap = (volume(result, "effect") / factor - volume(reference, "effect")) / volume(reference, "effect_sd")
    assert np.sqrt(np.mean(gap**2)) < 0.12
    assert np.abs(volume(result, "pip") - volume(reference, "pip")).mean() < 0.02


@seeded
@given(st.integers(0, 2**32))
def test_shuffling_rows(reference, seed):
    assert_same(fit(COHORT.frame().sample(frac=1, random_state=seed % 2**32), **OPTIONS), reference)


@seeded
@given(scales, scales, st.floats(-1000, 1000))
def test_changing_a_covariates_units(reference, x_scale, z_scale, offset):
    frame = COHORT.frame()
    frame = frame.assign(x=(frame["x"] + offset) * x_scale, z=(frame["z"] - offset) * z_scale)
    assert_same(fit(frame, **OPTIONS), reference, 1 / x_scale)


@seeded
@given(scales)
def test_rescaling_the_images(reference, scale):
    frame = COHORT.frame()
    frame["image"] = [nib.Nifti1Image(image.get_fdata() * scale, image.affine) for image in frame["image"]]
    assert_same(fit(frame, **OPTIONS), reference, scale)


@seeded
@given(
    st.lists(st.tuples(st.permutations([0, 1, 2]), st.tuples(*[st.sampled_from([1, -1])] * 3)), min_size=1, max_size=3)
)
def test_reorienting_the_files(reference, orientations):
    frame = COHORT.frame()
    turns = itertools.cycle([np.column_stack(orientation) for orientation in orientations])
    frame["image"] = [image.as_reoriented(next(turns)) for image in frame["image"]]
    result = fit(frame, **OPTIONS)
    np.testing.assert_allclose(result.image("effect").affine, frame["image"][0].affine)
    assert_same(result, reference)
