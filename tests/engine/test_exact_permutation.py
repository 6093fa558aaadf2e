"""Small designs, whose every rearrangement is made, and the progress that a permutation test keeps."""

import itertools
import json
import shutil
from dataclasses import replace
from html import unescape
from pathlib import Path

import numpy as np
import pytest
from engine.cohorts import of_images
from scipy import stats

from sbios_app.cli.summary import summarise
from sbios_app.report.methods import methods_text
from sbios_engine import InputError, archive, fit, open_run
from sbios_engine.folder.permutation_progress import Done, PermutationProgress
from sbios_engine.ledger import Ledger
from sbios_engine.studies.checks import permutation_test

SHAPE = (3, 3, 2)


def fitted(folder, effect, exposure="x", confounders=None, groups=None, **columns):
    """The effect is strong in the first third of the voxels, weak in the second, and absent in the last."""
    noise = np.random.default_rng(0).normal(size=(len(effect), *SHAPE))
    cohort = of_images(noise + np.multiply.outer(effect, [30, 1.5, 0])[..., None, None], **columns)
    options = {"exposure": exposure, "confounders": confounders, "groups": groups}
    given = {name: value for name, value in options.items() if value}
    return cohort.at(fit(cohort.frame(), atlas="none", method="mua", out=folder, workers=1, **given).model)


def run(folder, permutations=1000):
    return permutation_test(folder, permutations=permutations, workers=1)


def corrected(maxima, t):
    return (np.array(maxima)[:, None] >= np.abs(t) * (1 - 1e-9)).mean(axis=0)


@pytest.mark.parametrize(("n", "asked"), [(5, 1000), (5, 20), (7, 128)])
def test_every_sign_flip_is_made_once(tmp_path, n, asked):
    values = fitted(tmp_path, np.ones(n), "intercept")
    test = run(tmp_path, asked).model.permuted[0]
    flips = itertools.product([1, -1], repeat=n)
    maps = [stats.ttest_1samp(values * np.array(signs)[:, None], 0).statistic for signs in flips]
    assert (test.exact, test.permutations, test.least_possible_p) == (True, 2**n, 2 / 2**n)
    np.testing.assert_array_equal(test.p_voxel, corrected(np.abs(maps).max(axis=1), maps[0]))
    assert set(test.least_p.values()) == {2 / 2**n}


def test_whole_groups_are_flipped(tmp_path):
    values = fitted(tmp_path, np.ones(20), "intercept", groups="family", family=np.arange(20) // 2)
    test, means = run(tmp_path).model.permuted[0], values.reshape(10, 2, -1).mean(axis=1)
    flipped = np.array(list(itertools.product([1, -1], repeat=10)))[..., None] * means
    maps = stats.ttest_1samp(flipped, 0, axis=1).statistic
    assert test.permutations == 1024
    np.testing.assert_array_equal(test.p_voxel, corrected(np.abs(maps).max(axis=1), maps[0]))


@pytest.mark.parametrize(("x", "count", "least"), [("010110", 20, 2), ("01011001", 70, 2), ("01001001", 56, 1)])
def test_two_groups_agree_with_scipy(tmp_path, x, count, least):
    x = np.array(list(x), int)
    values = fitted(tmp_path, x, x=x)
    test = run(tmp_path).model.permuted[0]

    def t(a, b):
        return stats.ttest_ind(values[a], values[b]).statistic

    rows = np.flatnonzero(x), np.flatnonzero(1 - x)
    null = stats.permutation_test(rows, lambda a, b: np.abs(t(a, b)).max(), vectorized=False).null_distribution
    assert (test.permutations, test.least_possible_p, test.least_p["tfce"]) == (count, least / count, least / count)
    np.testing.assert_array_equal(test.p_voxel, corrected(null, t(*rows)))


@pytest.mark.parametrize(("z", "count"), [([0, 0, 1, 0, 1, 1], 180), ([0.1, 0.7, 0.3, 0.2, 1.1, 0.9], 720)])
def test_ties_are_counted_over_the_whole_design_for_each_exposure(tmp_path, z, count):
    design = np.column_stack([[0, 0, 0, 1, 1, 1], z, np.ones(6)])
    values = fitted(tmp_path, design[:, 0], "x,z", x=design[:, 0], z=z)
    for exposure, test in enumerate(run(tmp_path).model.permuted):
        others = np.delete(design, exposure, axis=1)
        rest = values - others @ np.linalg.pinv(others) @ values
        moved = rest[np.array(list(itertools.permutations(range(6))))]
        slopes = np.linalg.pinv(design) @ moved
        maps = slopes[:, exposure] / np.linalg.norm(moved - design @ slopes, axis=1)
        assert (test.scheme, test.permutations) == ("permute", count)
        np.testing.assert_allclose(test.p_voxel, corrected(np.abs(maps).max(axis=1), maps[0]))


def test_a_matched_confounder_adds_rearrangements_but_no_smaller_p(tmp_path):
    x = np.arange(6) // 3
    fitted(tmp_path, x, confounders="age", x=x, age=[21.5, 30.1, 44.7] * 2)
    result = run(tmp_path)
    test = result.model.permuted[0]
    assert (test.permutations, test.least_possible_p, test.least_p["voxel"]) == (720, 0.1, 0.1)
    assert any("could reach" in warning for warning in result.warnings)


def test_every_account_says_that_no_p_could_reach_alpha(tmp_path, capsys):
    from dashboard.test_page import go, open_page

    from sbios_app.widgets.text import Text

    fitted(tmp_path / "run", np.ones(5), "intercept")
    result = run(tmp_path / "run")
    summarise(result, "run")
    page = open_page(tmp_path, run=tmp_path / "run")
    go(page, "Checks")
    card = " ".join(unescape(text.html) for text in page.view("Checks")._permutation.layout.select(Text))
    for text in (" ".join(capsys.readouterr().out.split()), methods_text(result, "1"), card):
        assert "exact two-sided test of intercept by all 32 distinct" in text
        assert "No corrected p could reach α = 0.05" in text and "least possible is 0.0625" in text
    assert "too small to tell" in result.using(select="tfce").finding
    stored = json.loads((tmp_path / "run" / "summary.json").read_text())["exposures"][0]["permutation_test"]
    assert stored["exact"] and stored["least_possible_p"] == 0.0625
    assert any("needs more subjects" in warning for warning in open_run(tmp_path / "run").warnings)
    assert "could reach" not in methods_text(result.using(alpha=0.1), "1")


def test_a_stored_test_that_repeated_its_sign_flips_is_warned_of(tmp_path):
    fitted(tmp_path, np.ones(5), "intercept")
    test = run(tmp_path).model.permuted[0]
    assert not any("Run it again" in warning for warning in open_run(tmp_path).warnings)
    path = tmp_path / "permutation.npz"
    archive.save(path, {"tests": [replace(test, exact=False, permutations=1000)]}, run=archive.run_of(path))
    assert any("Run it again" in warning for warning in open_run(tmp_path).warnings)


@pytest.fixture
def folder(tmp_path):
    fitted(tmp_path, np.ones(12), "intercept")
    return tmp_path


def first_count(folder, permutations):
    """How many rearrangements were taken up, and the corrected p."""
    counts = []
    result = permutation_test(folder, permutations=permutations, workers=1, report=lambda _, n, of: counts.append(n))
    return counts[0], result.values("p_tfce").tolist()


def test_too_few_random_rearrangements_for_alpha_are_named(folder):
    assert any("more --permutations" in warning for warning in run(folder, 20).using(alpha=0.01).warnings)


def test_progress_is_appended(folder):
    path, seen = PermutationProgress(Ledger(folder, "run"), 0).path, []
    permutation_test(folder, permutations=600, workers=1, report=lambda *_: seen.append(path.stat()))
    assert len({status.st_ino for status in seen}) == 1
    assert np.diff([status.st_size for status in seen]).tolist() == [28 * count for count in (128, 128, 128, 128, 88)]


def test_progress_is_taken_up_as_far_as_it_is_whole(folder):
    path, (_, p) = PermutationProgress(Ledger(folder, "run"), 0).path, first_count(folder, 200)
    whole = path.read_bytes()
    zeroed = whole[: -28 * 50] + bytes(28 * 10) + whole[-28 * 40 :]
    for content, kept in ((whole[:-5], 199), (zeroed, 150), (whole[:30], 0)):
        path.write_bytes(content)
        assert first_count(folder, 200) == (kept, p) and path.read_bytes() == whole
    path.write_text("notes")
    with pytest.raises(InputError, match="not written by SBIOS"):
        run(folder)
    assert path.read_text() == "notes"


def test_maxima_of_another_statistic_or_numbering_are_not_taken_up(folder):
    progress, (_, p) = PermutationProgress(Ledger(folder, "run"), 0), first_count(folder, 200)
    maxima = progress.read().maxima
    for stored, kept in ((maxima[:50], 50), (maxima[:50] * [1, 3, 1], 0)):
        PermutationProgress(Ledger(folder, "run"), 0).begin(Done("flip", stored))
        assert first_count(folder, 200) == (kept, p)
    assert first_count(folder, 4096)[0] == 0 and open_run(folder).model.permuted[0].exact


def test_a_stored_surface_test_counted_vertices_and_a_new_one_sums_their_area(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "formats" / "v2" / "surface", tmp_path / "run")
    assert "extent was its number of vertices" in methods_text(open_run(folder), "1")
    assert first_count(folder, 40)[0] == 0
    assert "extent was its area" in methods_text(open_run(folder), "1")
