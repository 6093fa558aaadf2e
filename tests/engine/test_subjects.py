"""Each subject's weight and influence, and the warnings about them."""

import numpy as np
import pandas as pd
import pytest
from engine.cohorts import of_images, shared_noise

from sbios_engine import InputError, fit

N, SHAPE = 40, (14, 14, 10)
X = np.random.default_rng(7).standard_normal(N)


def even_noise(seed=0):
    return np.random.default_rng(seed).standard_normal((N, *SHAPE))


def fitted(images, x=X, out=None, **options):
    cohort = of_images(images, x=x)
    return fit(cohort.frame(), exposure="x", atlas=cohort.atlas, out=out, **{"method": "mua"} | options)


def subjects(folder, name="subjects.tsv"):
    return pd.read_csv(folder / name, sep="\t")


def test_a_weight_is_one_over_the_subjects_variance_up_to_the_cap(tmp_path):
    sd = np.geomspace(0.6, 3, N)
    sd[0] = 0.01
    fitted(even_noise() * sd[:, None, None, None], out=tmp_path, noise_model="fitted")
    table = subjects(tmp_path)
    assert table["subject"].tolist() == [f"sub-{i + 1}" for i in range(N)]
    assert table["weight"].max() == pytest.approx(4 * table["weight"].median(), rel=0.01)
    product = (table["weight"] * sd**2)[5:]
    np.testing.assert_allclose(product, product.median(), rtol=0.2)


def test_influence_is_the_change_on_leaving_a_subject_out(tmp_path):
    images = shared_noise(N)
    fitted(images, out=tmp_path)
    y, w = images.reshape(N, -1), np.c_[X, np.ones(N)]
    coefficients, squares, *_ = np.linalg.lstsq(w, y)
    se = np.sqrt(squares / (N - 2) * np.linalg.inv(w.T @ w)[0, 0])
    without = np.array([np.linalg.lstsq(np.delete(w, i, 0), np.delete(y, i, 0))[0][0] for i in range(N)])
    shifts = np.sqrt((((without - coefficients[0]) / se) ** 2).mean(axis=1))
    np.testing.assert_allclose(subjects(tmp_path)["influence"], shifts, rtol=1e-3)
    assert (subjects(tmp_path)["weight"] == 1).all()


def test_one_subject_makes_no_finding_and_is_named_if_they_move_the_map():
    images, x = even_noise(), X.copy()
    x[11] = 6
    assert not [text for text in fitted(images).warnings if "drives" in text]
    images[11, 2:8, 2:8, 2:8] += 12
    plain, weighted = fitted(images, x), fitted(images, x, noise_model="fitted")
    assert plain.voxelwise_count > 100 and not plain.selected.any() and not weighted.selected.any()
    (warning,) = [text for text in plain.warnings if "drives" in text]
    assert "sub-12 " in warning


def test_unequal_variances_get_a_warning_only_where_they_are_not_allowed_for():
    group = (np.arange(N) < 10).astype(float)
    assert not fitted(even_noise(), group).warnings
    images = even_noise() * (1 + group)[:, None, None, None]
    assert not fitted(images, group).warnings
    papers = fitted(images, group, method="sbios0", warmup=10, draws=10)
    (warning,) = [text for text in papers.warnings if "differ in variance" in text]
    assert "the 10 subjects whose x is 1" in warning
    assert not fitted(images, group, noise_model="fitted").warnings


def test_a_users_own_subjects_tsv_is_never_replaced(tmp_path):
    (tmp_path / "subjects.tsv").write_text("mine")
    for _ in range(2):
        fitted(even_noise(), out=tmp_path, overwrite=True)
        assert (tmp_path / "subjects.tsv").read_text() == "mine"
        assert len(subjects(tmp_path, "subject_weights.tsv")) == N
    (tmp_path / "subject_weights.tsv").write_text("mine too")
    with pytest.raises(InputError, match="no SBIOS run wrote"):
        fitted(even_noise(), out=tmp_path, overwrite=True)
    assert (tmp_path / "subject_weights.tsv").read_text() == "mine too"
