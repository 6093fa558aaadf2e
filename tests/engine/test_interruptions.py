"""Going on with a run: more draws, a kill among them, and a permutation test asked for again."""

import json
import time

import numpy as np
import pytest
from engine.cohorts import of_images, toy

from sbios_engine import Settings, fit, open_run, permutation_test, resume
from sbios_engine.folder.reader import RunReader, list_runs
from sbios_engine.run.launch import launch, relaunch


def stop_after(handle, iteration):
    while handle.snapshot().progress.iteration < iteration:
        assert handle.snapshot().progress.active
        time.sleep(0.005)
    handle.stop()
    return handle.wait()


@pytest.mark.parametrize("thin", [1, 3])
def test_more_draws_can_count_from_those_taken(tmp_path, thin):
    settings = Settings(exposure="x", warmup=10, draws=5000, thin=thin)
    stopped = stop_after(launch(settings, tmp_path, frame=toy(n=40).frame(), pace=200, workers=1), 30)
    more = relaunch(tmp_path, draws=50, from_drawn=True, workers=1).wait()
    assert (more.n_draws, more.partial) == (stopped.n_draws + 50, False)
    assert more.settings.draws == more.n_draws


def test_a_run_killed_while_it_draws_more_can_be_resumed(tmp_path):
    fit(toy(n=40).frame(), exposure="x", warmup=10, draws=50, out=tmp_path, workers=1)
    before = {name: (tmp_path / name).read_bytes() for name in ("summary.json", "posterior.npz")}
    progress = json.loads((tmp_path / "progress.json").read_text()) | {"status": "sampling", "time": time.time() - 100}
    (tmp_path / "progress.json").write_text(json.dumps(progress))
    assert RunReader(tmp_path).snapshot().progress.status == "finished"  # killed with nothing left to draw

    handle = relaunch(tmp_path, draws=400, pace=100, workers=1)
    stop_after(handle, 70)
    # A kill would have left the checkpoint with its new target, and the earlier results.
    for name, content in before.items():
        (tmp_path / name).write_bytes(content)
    progress = json.loads((tmp_path / "progress.json").read_text()) | {"status": "sampling", "time": time.time() - 100}
    (tmp_path / "progress.json").write_text(json.dumps(progress))
    assert list_runs(tmp_path)[0].status == "interrupted"
    assert resume(tmp_path, workers=1).n_draws == 450 and not open_run(tmp_path).partial


@pytest.mark.parametrize(("subjects", "done"), [(30, 80), (7, 64)], ids=["random", "exact"])
def test_asking_for_fewer_permutations_keeps_those_done(tmp_path, subjects, done):
    images = np.random.default_rng(0).normal(0.5, 1, (subjects, 5, 5, 2))
    fit(of_images(images).frame(), exposure="intercept", method="mua", out=tmp_path, workers=1)
    first = permutation_test(tmp_path, permutations=200 if subjects == 7 else done, workers=1)
    again = permutation_test(tmp_path, permutations=20, workers=1)
    assert again.model.permuted[0].permutations == first.model.permuted[0].permutations >= done
    np.testing.assert_array_equal(again.values("p_tfce"), first.values("p_tfce"))
