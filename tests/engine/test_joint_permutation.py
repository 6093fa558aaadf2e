"""The permutation test of an answer, against statsmodels and against rearranging by hand."""

from itertools import permutations, product

import numpy as np
import pytest
from engine.cohorts import of_images
from engine.test_groups import visits
from scipy import linalg, ndimage, stats

from sbios_engine import fit, open_run, permutation_test
from sbios_engine.estimate.resampled_joint import f_to_z
from sbios_engine.result.sentences import describe_permutations

smf = pytest.importorskip("statsmodels.formula.api")

MUA = {"method": "mua", "workers": 1}


def sites(n=36, missing=0.0):
    rng = np.random.default_rng(3)
    site, images = np.array(list("ABC"))[np.arange(n) % 3], rng.standard_normal((n, 5, 4, 3)) + 20
    images[site == "C", :2] += 3
    images[:, :, :2][rng.random((n, 5, 2, 3)) < missing] = np.nan
    return of_images(images, site=site, age=rng.normal(40, 8, n))


def permuted(run, question, count=40):
    return permutation_test(run.ask(question).folder, permutations=count, workers=1)


@pytest.fixture(scope="module")
def run():
    return fit(sites(missing=0.1).frame(), exposure="age", confounders="site", **MUA)


def test_a_joint_answer_has_one_test_of_statsmodels_f(run):
    cohort, answer = sites(missing=0.1), permuted(run, "site")
    (test,) = open_run(answer.folder).model.permuted
    for v, y in list(enumerate(cohort.at(answer.model).T))[::4]:
        f = smf.ols("y ~ age + site", cohort.covariates.assign(y=y)).fit().f_test("site[T.B], site[T.C]").fvalue
        assert test.t[v] == pytest.approx(max(stats.norm.isf(stats.f.sf(f, 2, 32)), 0), abs=1e-3)
    chosen = answer.using(select="tfce")
    assert chosen.image("selected").get_fdata()[:2].all() and "peak_z" in answer.cluster_mass()
    words = describe_permutations(answer) + chosen.rule_text
    assert "A joint test of site by 40 Freedman-Lane permutations of the ordinary F" in words
    assert "two-sided" not in words and "|t|" not in words


def test_every_order_of_three_levels():
    cohort = sites(6)
    run = fit(cohort.frame(), exposure="site", **MUA)
    answer = permuted(run, "site", 100)
    (test,), space, y = answer.model.permuted, answer.model.space, cohort.at(answer.model)
    orders = np.array(sorted(set(permutations(cohort.covariates["site"]))))
    f = np.array([stats.f_oneway(*(y[order == site] for site in "ABC")).statistic for order in orders])
    own = f[(orders == cohort.covariates["site"].to_numpy()).all(axis=1)][0]
    assert (test.exact, test.permutations, test.unbeatable) == (True, 90, 6)
    np.testing.assert_allclose(test.p_voxel, (f.max(axis=1)[:, None] >= own * (1 - 1e-9)).mean(axis=0))

    def masses(f):
        z = space.volume(stats.norm.isf(stats.f.sf(f, 2, 3)))
        labels, count = ndimage.label(z > stats.norm.isf(0.001))
        return ndimage.sum_labels(z, labels, np.arange(1, count + 1))

    np.testing.assert_allclose(test.mass, -np.sort(-masses(own)), rtol=1e-4)
    greatest = np.array([masses(one).max(initial=0) for one in f])
    np.testing.assert_allclose(test.p_mass, (greatest[:, None] >= test.mass * (1 - 1e-4)).mean(axis=0))


@pytest.mark.parametrize("reference", ["arm=a", "arm=c"])
def test_every_flip_of_groups_with_a_robust_wald(reference):
    cohort = visits(people=9, shape=(3, 2, 2), missing=0.05, seed=1)
    table = cohort.covariates
    table["arm"] = np.array(list("abc"))[np.arange(len(table)) % 3]
    cohort.images[table["arm"] == "b", :2] += 3
    run = fit(cohort.frame(), exposure="time", confounders="arm", groups="subject", reference=reference, **MUA)
    answer = permuted(run, "arm", 256)
    (test,), person, rho = answer.model.permuted, table["subject"].factorize()[0], answer.model.fits.groups.correlation
    design = np.column_stack([np.ones(len(table)), table["time"], table["arm"] == "a", table["arm"] == "b"])
    walds = []
    for y in cohort.at(answer.model).T:
        seen = np.isfinite(y)
        same, count = person[seen, None] == person[seen], len(set(person[seen]))
        whiten = linalg.inv(linalg.sqrtm(rho * same + (1 - rho) * np.eye(seen.sum()))).real
        x, y = whiten @ design[seen], whiten @ y[seen]
        null, solve = y - x[:, :2] @ np.linalg.lstsq(x[:, :2], y)[0], np.linalg.pinv(x)
        for signs in np.array(list(product([1, -1], repeat=9))):
            b = solve @ (flipped := null * signs[person[seen]])
            covariance = solve @ (np.outer(flipped - x @ b, flipped - x @ b) * same) @ solve.T * count / (count - 1)
            walds.append(b[2:] @ np.linalg.solve(covariance[2:, 2:], b[2:]) / 2)
    walds = np.reshape(walds, (-1, 512))
    assert (test.scheme, test.exact, test.permutations) == ("flip", True, 512) and test.p_voxel.min() < 0.5
    z = np.maximum(stats.norm.isf(stats.f.sf(walds[:, 0] * 7 / 8, 2, 7)), 0)
    np.testing.assert_allclose(test.t, z, atol=1e-3)
    np.testing.assert_allclose(test.p_voxel, (walds.max(axis=0) >= walds[:, :1] * (1 - 1e-6)).mean(axis=1))


def test_z_goes_on_rising_where_p_underflows():
    z = f_to_z(np.array([200.0, 2e3, 2e4, 2e5]), 3, 5000, robust=False)
    assert z[0] == pytest.approx(stats.norm.isf(stats.f.sf(200, 3, 5000)), rel=1e-5) and (np.diff(z) > 10).all()


def test_an_effect_on_the_other_side_is_no_evidence(run):
    wrong = permuted(run, "site[C] - site[A] < 0").using(select="tfce")
    assert wrong.model.permuted[0].least_p["tfce"] <= 0.05 and wrong.finding.startswith("No evidence")
    assert "in either direction" in describe_permutations(wrong)


def test_pairs_share_the_level(run):
    pair = permutation_test(run.ask("pairs(site)")["site[A] - site[C]"].folder, permutations=40, workers=1)
    assert "divided among the 3 pairs" in describe_permutations(pair)
    assert pair.using(select="tfce").finding.startswith("This permutation test is too small")
