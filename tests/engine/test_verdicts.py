"""A check is of one exposure under one rule, gives a verdict, and waits its turn."""

import threading
from concurrent.futures import ThreadPoolExecutor

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from engine.cohorts import AFFINE, of_images, shared_noise

from sbios_engine import InputError, SbiosError, ask, fit, null_check, open_run, sensitivity
from sbios_engine.design.variants import half
from sbios_engine.files import lock_folder
from sbios_engine.run.intake import Subjects
from sbios_engine.scope import ANYWHERE
from sbios_engine.studies import checks, robustness
from sbios_engine.studies.saved_checks import read_check

N, SHAPE = 60, (12, 8, 4)
SLABS = 1 + np.indices(SHAPE)[0] // 3
LEFT, RIGHT = SLABS == 1, SLABS == 4


def fitted(folder, images, columns, **options):
    atlas = nib.Nifti1Image(SLABS.astype("i2"), AFFINE)
    options = {"exposure": "x", "method": "mua", "workers": 1} | options
    return fit(of_images(images, **columns).frame(), atlas=atlas, out=folder, **options)


def verdicts(table, result):
    """By slab, from the left."""
    return [table.attrs["findings"].get(name) for name in result.model.space.region_names]


@pytest.fixture(scope="module")
def two(tmp_path_factory):
    """x acts on the left, and w on the right."""
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(2, N))
    images = rng.normal(size=(N, *SHAPE)) + np.multiply.outer(x, LEFT) - np.multiply.outer(w, RIGHT)
    return fitted(tmp_path_factory.mktemp("two"), images, {"x": x, "w": w}, exposure="x,w")


def test_each_exposure_has_its_own_checks(two):
    for exposure, slab in (("x", 0), ("w", 3)):
        table = sensitivity(two.using(exposure), workers=1)
        name = two.model.space.region_names[slab]
        assert table["region"][0] == name and table.attrs["findings"][name] == "holds"
        assert table.attrs["passed"] and table.attrs["verdict"].startswith("The finding holds in both halves")
        assert read_check(two.using(exposure), "sensitivity", two.folder).verdict[1] == table.attrs["verdict"]
    first = null_check(two.folder, repeats=2, workers=1)
    second = read_check(two.using("w"), "null_check", two.folder)
    assert first.attrs["about"] == "x, under the fdr rule at α = 0.05" and second.about.startswith("w, ")
    assert not np.allclose(first["whole_brain_p"], second.table["whole_brain_p"])


def test_a_check_under_another_rule_is_kept_apart(two):
    usual, lax = null_check(two.folder, repeats=2, workers=1), two.using(alpha=0.999)
    assert read_check(lax, "null_check", two.folder) is None
    assert null_check(lax, repeats=2, workers=1)["n_selected"].sum() > 100 > usual["n_selected"].sum()
    assert checks.saved(two.folder, "null_check")["n_selected"].tolist() == usual["n_selected"].tolist()
    assert "α = 0.999" in read_check(lax, "null_check", two.folder).about


def test_an_even_effect_that_a_half_misses_is_not_said_to_depend_on_it(tmp_path):
    blamed = missed = 0
    for seed in range(8):
        x = np.random.default_rng([seed, 1]).normal(size=N)
        images = shared_noise(N, SHAPE, seed) + np.multiply.outer(x, 0.6 * (LEFT | RIGHT))
        result = fitted(tmp_path / str(seed), images, {"x": x})
        table = sensitivity(result, workers=1)
        blamed += robustness.ON_A_HALF in table.attrs["findings"].values()
        missed += (table[["Half 1", "Half 2"]].min(axis=1) < table["This run"] / 4).any()
    assert blamed <= 1 and missed >= 6


@pytest.mark.parametrize("kind", ["plain", "groups", "joint"])
def test_an_effect_of_one_half_is_told_from_one_of_both(tmp_path, kind):
    rng = np.random.default_rng(1)
    x, noise = rng.normal(size=N), rng.normal(size=(N, *SHAPE))
    columns, options = {"x": x}, {}
    if kind == "groups":
        columns, options = {"x": x, "family": np.arange(N) // 2}, {"groups": "family"}
    if kind == "joint":
        columns = {"x": np.array(["a", "b", "c"])[np.arange(N) % 3]}
        x = np.arange(N) % 3 - 1.0
    design = Subjects.load(fitted(tmp_path / "first", noise, columns, **options).folder, ANYWHERE).design
    in_first = np.isin(design.subjects, half(design, 1, 0).subjects)
    images = noise + np.multiply.outer(x, LEFT) + np.multiply.outer(2.5 * x * in_first, RIGHT)
    result = fitted(tmp_path / "run", images, columns, **options)
    if kind == "joint":
        with pytest.raises(InputError, match="ask it"):
            sensitivity(result.using("x"))
        result = ask(result, "x", workers=1)
    table = sensitivity(result, workers=1)
    assert verdicts(table, result)[::3] == ["holds", "depends on a half"]
    assert not table.attrs["passed"] and "(weak in half 2)" in table.attrs["verdict"]


def test_a_setting_that_removes_a_finding_is_named(two):
    strict = two.using(alpha=1e-300)
    kept = {"lenient": robustness.kept_under(two, two), "strict": robustness.kept_under(two, strict)}
    even = robustness.InHalf(np.ones(4), np.full(4, 0.5))
    findings = robustness.findings_table(two, kept, [even, even])
    assert (findings["verdict"][0], findings["cause"][0]) == ("depends on a setting", "strict")
    passed, words = robustness.sensitivity_verdict(findings)
    assert not passed and "(strict)" in words and "holds" not in words


def test_only_a_frail_fringe_still_passes():
    def passes(*rows):
        table = pd.DataFrame(rows, columns=["verdict", "selected"]).assign(region="r", cause="c", kept=1.0)
        passed, words = robustness.sensitivity_verdict(table)
        assert words.startswith("The finding holds") == passed
        return passed

    core = [("holds", 100)] * 3
    assert passes(core[0], ("depends on a half", 1)) and not passes(("depends on a half", 1), *[("holds", 1)] * 30)
    assert passes(*core, ("depends on a setting", 5)) and passes(*core, ("unclear", 200))
    assert not passes(*core, ("depends on a setting", 150)) and not passes(("depends on a half", 5), *core)


def test_a_second_check_waits_for_the_first(two):
    begun, waiting = threading.Event(), threading.Event()

    def hold(*_):
        begun.set()
        assert waiting.wait(60)

    def note(stage, *_):
        if stage == checks.WAITING:
            waiting.set()

    with ThreadPoolExecutor(1) as threads:
        first = threads.submit(checks.null_check, two.folder, repeats=1, report=hold, workers=1)
        assert begun.wait(60)
        second = checks.sensitivity(two.folder, report=note, workers=1)
    assert len(first.result()) == 1 and len(second) == 4


def test_a_check_waits_for_another_process_and_can_be_cancelled(two):
    def cancel(stage, *_):
        raise SbiosError(stage)

    lock = lock_folder(two.folder)
    with pytest.raises(SbiosError, match=checks.WAITING):
        checks.null_check(two.folder, report=cancel)
    assert len(checks.null_check(two.folder, repeats=1, report=lambda *_: lock.release(), workers=1)) == 1
    assert open_run(two.folder).selected.any()


def test_a_stopped_test_of_two_exposures_ends_with_one_count(two):
    def stop(stage, done, total):
        if stage.startswith("Permuting") and done:
            raise SbiosError("Stopped.")

    with pytest.raises(SbiosError):
        checks.permutation_test(two.folder, permutations=5000, report=stop, workers=1)
    first, second = checks.permutation_test(two.folder, permutations=20, workers=1).model.permuted
    assert first.permutations == second.permutations > 20
