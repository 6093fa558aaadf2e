import itertools

import numpy as np
import pytest
from scipy import special
from scipy.spatial.distance import cdist

from sbios_engine import InputError, Settings
from sbios_engine.basis.eigen import hermite_basis, leading_eigenpairs
from sbios_engine.basis.fitting import BlockEvidence, BlockTask, fit_block
from sbios_engine.basis.kernels import Correlogram, correlation, fit_kernel
from sbios_engine.space.partition import arrange, split


def box(*shape, mm=2.0):
    return np.indices(shape).reshape(3, -1).T * mm


def fitted(points, covariance, observed_share=1.0, **options):
    rng = np.random.default_rng(0)
    values = np.linalg.cholesky(covariance) @ rng.standard_normal((len(points), 1000))
    observed = rng.random(values.shape) < np.where(points[:, :1] < 8, observed_share, 1)
    noise = Correlogram.of(points, (values * observed).T.astype(np.float32), observed.sum(axis=1), 2.0)
    return fit_kernel(noise, 2.0, Settings(**options))


def test_blocks_share_a_basis_only_where_their_kernels_are_the_same():
    def block(points, solved):
        nulls = np.random.default_rng(0).standard_normal((20, len(points)), np.float32)
        ones = np.ones(len(points))
        evidence = BlockEvidence(nulls, None, nulls[:1], ones / 2)
        return fit_block(Settings(method="bios", rho=6, nu=1), 2.0, solved, BlockTask(0, points, ones, [evidence]))

    solved = {}
    first, moved, other = (block(points, solved) for points in (box(4, 4, 3), box(4, 4, 3) + 50, box(8, 3, 2)))
    assert moved.vectors is first.vectors
    np.testing.assert_array_equal(other.vectors, block(box(8, 3, 2), {}).vectors)


def test_matern_closed_forms():
    d = np.linspace(0, 4, 30)
    np.testing.assert_allclose(correlation(d, 0.5), np.exp(-d))
    np.testing.assert_allclose(correlation(d, 1.5), (1 + 3**0.5 * d) * np.exp(-(3**0.5) * d))
    np.testing.assert_allclose(correlation(d, 20), correlation(d, np.nan), atol=0.02)


@pytest.mark.parametrize("observed_share", [1.0, 0.6])
def test_the_fit_finds_a_known_kernel_under_a_nugget(observed_share):
    points = box(8, 7, 5)
    d = cdist(points, points) * 3**0.5 / 7
    kernel, matrix = fitted(points, 0.7 * (1 + d) * np.exp(-d) + 0.3 * np.eye(len(d)), observed_share)
    assert (kernel.nu, kernel.rho, kernel.share) == (1.5, pytest.approx(7, rel=0.1), pytest.approx(0.7, abs=0.04))
    np.testing.assert_allclose(matrix, correlation(cdist(points, points) / kernel.rho, 1.5), atol=1e-3)


def test_the_frobenius_fit_minimises_the_frobenius_norm():
    points = box(7, 6, 4)
    d = cdist(points, points)
    truth = 0.6 * np.exp(-(d**2) / 50) + 0.4 * np.eye(len(d))
    _, weighted = fitted(points, truth)
    kernel, frobenius = fitted(points, truth, kernel_fit="frobenius")
    rivals = [weighted, *(correlation(d / (kernel.rho * f), kernel.nu) for f in (0.7, 1.4))]
    assert all(np.linalg.norm(frobenius - truth) < np.linalg.norm(rival - truth) for rival in rivals)


def test_white_noise_gets_the_smooth_default_and_fixed_values_are_kept():
    points = box(6, 6, 3)
    white = np.eye(len(points))
    assert (fitted(points, white)[0].rho, fitted(points, white)[0].nu) == (20, 1.5)
    kernel, _ = fitted(points, white, rho=5, nu=0.2, nu_scale=0.5)
    assert (kernel.rho, kernel.nu) == (5, 0.1)
    _, matrix = fitted(points, white, kernel="squared-exponential", rho=5)
    np.testing.assert_allclose(matrix, np.exp(-cdist(points, points, "sqeuclidean") / 50), atol=1e-3)


def test_basis_size_follows_the_trace_or_the_voxels():
    points = box(8, 8, 4)
    smooth, rough = (correlation(cdist(points, points) / rho, 1.5).astype(np.float32) for rho in (10, 1))
    vectors, values = leading_eigenpairs(smooth, Settings(method="bios"))
    assert values[:-1].sum() < 0.9 * 256 <= values.sum()
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(len(values)), atol=1e-5)
    np.testing.assert_allclose(smooth @ vectors, vectors * values, atol=1e-3)
    assert len(leading_eigenpairs(rough, Settings())[1]) == 64
    assert len(leading_eigenpairs(rough, Settings(basis_share=0.5))[1]) == 128


@pytest.mark.parametrize(("rho", "nu"), [(60, 5), (20, 2.5), (10, 1.5), (10, 0.5), (3, 1), (0.5, 0.25)])
@pytest.mark.parametrize("shape", [(9, 9, 8), (25, 24, 1)])
def test_a_subspace_holds_nearly_as_much_as_the_exact_eigenvectors(shape, rho, nu):
    matrix = correlation(cdist(box(*shape), box(*shape)) / rho, nu)
    vectors, values = leading_eigenpairs(matrix.astype(np.float32), Settings())
    exact = np.linalg.eigvalsh(matrix)[::-1]
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(len(values)), atol=1e-5)
    np.testing.assert_allclose(vectors.T @ matrix @ vectors, np.diag(values), atol=1e-5 * values[0])
    assert values.sum() > 0.95 * exact[: len(values)].sum()
    needed = min(np.searchsorted(np.cumsum(exact), 0.9 * len(matrix)) + 1, len(matrix) // 4)
    assert needed <= len(values) <= 1.12 * needed + 1


def test_a_block_where_nothing_is_expected_gets_few_functions():
    def size(priors, **options):
        nulls, ones = np.random.default_rng(0).standard_normal((20, 256), np.float32), np.ones(256)
        evidence = [BlockEvidence(nulls, None, nulls[:1], prior * ones) for prior in priors]
        task = BlockTask(0, box(8, 8, 4), ones, evidence)
        return len(fit_block(Settings(rho=2, nu=1, **options), 2.0, {}, task).eigenvalues)

    assert size([0.005]) == 16
    assert size([0.005, 0.02]) == size([0.005], prior_inclusion=0.005) == 64


def test_a_single_voxel_has_a_basis():
    _, matrix = fitted(np.zeros((1, 3)), np.eye(1))
    vectors, values = leading_eigenpairs(matrix, Settings())
    assert (abs(vectors).tolist(), values.tolist()) == ([[1.0]], [1.0])


def test_hermite_functions_are_the_kernels_eigenfunctions():
    """The formulas that the basis rests on, against numerical integration in one dimension."""
    a, b = 0.3, 1.0
    c, x = np.sqrt(a * a + 2 * a * b), np.linspace(-8, 8, 801)
    kernel = np.exp(-a * np.add.outer(x**2, x**2) - b * np.subtract.outer(x, x) ** 2)
    values, vectors = np.linalg.eigh(kernel)
    for degree in range(4):
        function = np.exp(-c * x**2) * special.eval_hermite(degree, np.sqrt(2 * c) * x)
        assert abs(vectors[:, -1 - degree] @ function) == pytest.approx(np.linalg.norm(function))
        assert values[-1 - degree] / values[-1] == pytest.approx((b / (a + b + c)) ** degree)


def test_hermite_basis_is_the_qr_of_hermite_functions():
    points, settings = box(11, 11, 11), Settings(kernel="hermite", hermite_degree=3)
    x, c = points / 10 - 1, np.sqrt(0.01**2 + 0.02)
    degrees = sorted((d for d in itertools.product(range(4), repeat=3) if sum(d) <= 3), key=sum)
    functions = [special.eval_hermite(d, np.sqrt(2 * c) * x).prod(axis=1) * np.exp(-c * (x**2).sum(1)) for d in degrees]
    vectors, values = hermite_basis(points, settings)
    np.testing.assert_allclose(abs(vectors.T @ np.linalg.qr(np.transpose(functions))[0]), np.eye(20), atol=1e-5)
    np.testing.assert_allclose(values / values[0], (1 / (1.01 + c)) ** np.sum(degrees, axis=1))
    assert hermite_basis(points, Settings(kernel="hermite"))[0].shape == (1331, 286)
    assert hermite_basis(box(20, 20, 1), Settings(kernel="hermite"))[0].shape == (400, 66)
    with pytest.raises(InputError, match="hermite-degree"):
        hermite_basis(box(11, 11, 11)[::13], Settings(kernel="hermite"))


def test_blocks_are_near_equal_compact_and_within_regions():
    points = box(30, 8, 9)
    parts = split(points, 1000)
    assert [len(part) for part in parts] == [720, 720, 720]
    assert all(np.ptp(points[part, 0]) == 18 for part in parts)
    assert max(np.ptp(box(20, 20, 20)[part], axis=0).max() for part in split(box(20, 20, 20), 1000)) < 30
    labels = np.where(points[:, 1] < 4, 9, 2)
    blocks = arrange(points, labels, 600)
    assert [set(labels[block]) for block in blocks] == [{2}, {2}, {2}, {9}]
    assert sorted(np.concatenate(blocks)) == list(range(len(points)))
