import numpy as np
import pytest
from scipy import special, stats

from sbios_engine.samplers.noise import fill_uniform, normals, stream
from sbios_engine.samplers.packed import draw_indicator
from sbios_engine.samplers.products import expand, project


def test_uniforms_are_splitmix64():
    # The generator's published first outputs for the seed 1234567.
    expected = np.array([6457827717110365317, 3203168211198807973, 9817491932198370423], np.uint64) / 2.0**64
    out = np.empty(3, np.float32)
    fill_uniform(np.uint64(1234567), 1, out)
    np.testing.assert_allclose(out, expected, atol=2e-7)


def test_normals_are_normal_independent_and_addressed_by_row():
    draws = normals(stream(1, 2), 0, 40_000, 7)
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    neighbours = np.hstack([draws[1:], draws[:-1], normals(stream(1, 3), 1, 39_999, 7)])
    for power in (1, 2):
        assert np.abs(np.corrcoef(neighbours.T**power) - np.eye(21)).max() < 0.025
    np.testing.assert_array_equal(normals(stream(1, 2), 100, 5, 7), draws[100:105])


def test_the_compiled_logistic():
    odds = np.append(np.linspace(-40, 40, 4001), [-1e30, 1e30]).astype(np.float32)
    probability, delta = odds.copy(), np.empty(len(odds), np.uint8)
    draw_indicator(probability, np.full(len(odds), 0.3, np.float32), delta)
    np.testing.assert_allclose(probability, special.expit(odds), atol=1e-6)
    np.testing.assert_array_equal(delta, special.expit(odds) > 0.3)


def test_normals_are_box_and_mullers():
    uniform = np.empty((3, 2, 40_000), np.float32)
    fill_uniform(stream(1), 0, uniform.reshape(-1))
    radius, angle = np.sqrt(-2 * np.log(uniform[:, 0].astype(float))), 2 * np.pi * uniform[:, 1].astype(float)
    expected = np.hstack([radius * np.cos(angle), radius * np.sin(angle)])
    np.testing.assert_allclose(normals(stream(1), 0, 3, 80_000), expected, atol=1e-5)


@pytest.mark.parametrize("shape", [(1, 1), (8, 33), (13, 100)])
def test_the_thin_products_match_numpys(shape):
    rng = np.random.default_rng(0)
    matrix, x, field = (rng.standard_normal(size, np.float32) for size in (shape, (3, shape[0]), (3, shape[1])))
    wide, narrow = np.full_like(field, np.nan), np.full_like(x, np.nan)
    expand(matrix, x, wide)
    project(matrix, field, narrow)
    np.testing.assert_allclose(wide, x @ matrix, atol=1e-5)
    np.testing.assert_allclose(narrow, field @ matrix.T, atol=1e-5)
