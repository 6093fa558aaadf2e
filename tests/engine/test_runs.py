"""The handle, the output folder, and what survives a stop or a failure."""

import errno
import json
import os
import shutil
import time

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from engine.cohorts import AFFINE, QUICK, same_maps, toy

from sbios_engine import InputError, RunError, Settings, fit, open_run, resume, start
from sbios_engine.folder import reader
from sbios_engine.folder.reader import RunReader, list_runs
from sbios_engine.posterior import diagnostics
from sbios_engine.run import chains
from sbios_engine.run.launch import launch, relaunch
from sbios_engine.samplers import packed
from sbios_engine.samplers.collapsed import sampler as collapsed
from sbios_engine.samplers.published import sampler as published
from sbios_engine.scope import Scope

METHODS = [{}, *({"method": method, "eta_every": 15} for method in ("sbiosimp", "sbios0", "bios"))]
METHODS += [{"method": "sbiosimp", "variant": "authors", "eta_every": 15, "step_a": 1e-6, "thin": 1}]


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return toy(n=70).write(tmp_path_factory.mktemp("data"))


@pytest.fixture
def options(table):
    return QUICK | {"table": table, "atlas": table.parent / "atlas.nii.gz"}


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.*") if path.suffix in (".gz", ".tsv")}


def test_the_output_folder(options, tmp_path):
    result = fit(out=tmp_path, **options)
    for name in ("pip", "effect", "effect_sd", "selected", "coverage", "mask"):
        image = nib.load(tmp_path / f"{name}.nii.gz")
        assert image.get_data_dtype() == np.float32
        np.testing.assert_array_equal(image.affine, AFFINE)
        np.testing.assert_array_equal(image.get_fdata(), result.image(name).get_fdata())
    regions = pd.read_csv(tmp_path / "regions.tsv", sep="\t")
    np.testing.assert_allclose(regions["rlar"], result.regions()["rlar"], rtol=1e-5)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["format_version"], summary["status"], summary["partial"]) == (4, "finished", False)
    assert Settings(**summary["settings"]) == result.settings
    assert summary["subjects"]["used"] == [f"sub-{i}" for i in range(1, 71)]
    assert summary["whole_brain_p"] == result.whole_brain_p
    assert summary["timings"]["Sampling"] > 0
    for private in ("cohort", "work"):
        shutil.rmtree(tmp_path / private)
    assert same_maps(open_run(tmp_path), result)
    assert open_run(tmp_path).voxel_draws(3)[1].shape == (100, 4)


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_a_seed_fixes_the_result_whatever_the_threads(options, method, monkeypatch):
    alone = fit(workers=1, **options | method)
    assert not same_maps(fit(workers=1, seed=1, **options | method), alone)
    for module in (collapsed, published):
        monkeypatch.setattr(module, "share_out", lambda basis, _: [(0, 1), (1, 2), (2, 4)])
    assert same_maps(fit(workers=3, **options | method), alone)


def test_shares_cover_every_block_once():
    sizes = np.cumsum([0, *np.random.default_rng(0).integers(1, 200_000, 100)])
    shares = packed.share_out(packed.PackedBasis(np.empty(0), sizes, sizes // 100, sizes // 1000), 2)
    assert len(shares) == 6
    assert [b for share in shares for b in range(*share)] == list(range(100))


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_pause_stop_and_resume_change_nothing(options, method, tmp_path):
    handle = launch(Settings(**options | method), tmp_path, pace=100)
    until(lambda: handle.snapshot().progress.iteration >= 20)
    handle.pause()
    until(lambda: handle.status == "paused")
    paused = handle.snapshot()
    with pytest.raises(TimeoutError):
        handle.wait(0.3)
    assert handle.snapshot() is paused
    assert paused.result.posterior.provisional
    handle.resume()
    until(lambda: handle.snapshot().progress.iteration >= 110)
    handle.stop()
    partial = handle.wait()
    assert (handle.status, partial.partial, open_run(tmp_path).partial) == ("stopped", True, True)
    assert 10 <= partial.posterior.n_draws < 100
    assert json.loads((tmp_path / "summary.json").read_text())["partial"]
    assert b"PARTIAL" in nib.load(tmp_path / "pip.nii.gz").header["descrip"].item()
    assert (tmp_path / "PARTIAL.txt").exists()

    assert same_maps(resume(tmp_path), fit(**options | method))
    assert not (tmp_path / "PARTIAL.txt").exists()
    assert same_maps(resume(tmp_path, draws=35), fit(**options | method | {"draws": 135}))
    assert open_run(tmp_path).settings.draws == 135


def test_going_on_until_converged_stops_early_or_at_the_cap(options, monkeypatch):
    monkeypatch.setattr(diagnostics, "LEAST_ESS", 200)  # which two chains of 60 draws can't have
    options |= {"draws": 50, "chains": 2, "until_converged": True}
    converged, capped = fit(**options), fit(max_draws=60, **options)
    assert (converged.verdict.level, 50 < converged.posterior.n_draws < 10_000) == ("converged", True)
    assert (capped.verdict.level != "converged", capped.posterior.n_draws) == (True, 60)


def test_a_fault_in_the_thread_reaches_the_user(options, monkeypatch):
    monkeypatch.setattr(chains.Chains, "advance", lambda _: 1 / 0)
    handle = start(**options)
    with pytest.raises(RunError, match="ZeroDivisionError"):
        handle.wait()
    assert handle.status == "failed"
    assert "division by zero" in handle.snapshot().progress.error


def test_refused_inputs_leave_no_folder(options, tmp_path):
    handle = start(out=tmp_path / "out", **options | {"exposure": "height"})
    with pytest.raises(InputError, match="height"):
        handle.wait()
    assert handle.snapshot().progress.error_field == "exposure"
    assert not (tmp_path / "out").exists()


def test_a_run_is_replaced_only_when_asked_and_only_by_a_whole_one(options, tmp_path):
    first = fit(out=tmp_path, **options)
    before = contents(tmp_path)
    with pytest.raises(InputError, match="--overwrite"):
        fit(out=tmp_path, seed=1, **options)
    with pytest.raises(InputError, match="height"):
        fit(out=tmp_path, overwrite=True, **options | {"exposure": "height"})
    assert contents(tmp_path) == before
    for _ in range(2):
        with pytest.raises(RunError, match="diverged"):
            fit(out=tmp_path, overwrite=True, method="sbios0", step_a=1e6, **options)
        assert same_maps(open_run(tmp_path / "previous"), first)
    fit(out=tmp_path, overwrite=True, method="mua", **options)
    assert not {"previous", "pip.nii.gz", "checkpoint.npz"} & {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize("name", ["mask.nii.gz", "summary.json", "work", "cohort"])
def test_other_peoples_files_are_never_replaced(options, tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(InputError, match="another folder"):
        fit(out=tmp_path, overwrite=True, **options)
    assert (tmp_path / name).read_text() == "{}"


def test_a_folder_that_cant_be_made(options, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Can't write to"):
        fit(out=tmp_path / "file" / "out", **options)


@pytest.mark.parametrize("writes_left", [0, 2, 7])
def test_a_full_disk_leaves_earlier_results_whole(options, tmp_path, monkeypatch, writes_left):
    first = fit(out=tmp_path, **options)
    before, left = contents(tmp_path), iter(range(writes_left))

    def fsync(_):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(RunError, match="disk is full"):
            resume(tmp_path, draws=50)
    assert contents(tmp_path) == before
    assert same_maps(open_run(tmp_path), first)
    assert not list(tmp_path.rglob(".sbios-tmp*"))
    assert resume(tmp_path).posterior.n_draws == (150 if writes_left else 100)


def test_a_reader_follows_a_writer_that_no_one_else_may_join(options, tmp_path, monkeypatch):
    handle = launch(Settings(**options | {"draws": 10_000}), tmp_path / "run", pace=100)
    follower = RunReader(tmp_path / "run")
    until(lambda: follower.snapshot().posterior is not None)
    first = follower.snapshot()
    until(lambda: follower.snapshot().progress.iteration > first.progress.iteration)
    assert follower.snapshot().model is first.model
    assert follower.snapshot().result.partial
    for intrude in (lambda: resume(tmp_path / "run"), lambda: fit(out=tmp_path / "run", overwrite=True, **options)):
        with pytest.raises(InputError, match="Another process"):
            intrude()
    monkeypatch.setattr(reader, "SILENT_SECONDS", -1)
    assert follower.snapshot().progress.status == "interrupted"
    handle.stop()
    assert same_maps(handle.wait(), follower.snapshot().result)
    assert follower.snapshot() is follower.snapshot()
    assert [(entry.status, entry.n_subjects) for entry in list_runs(tmp_path)] == [("stopped", 70)]


def test_someone_elses_folder_runs_nothing_and_leads_nowhere(options, tmp_path):
    folder = tmp_path / "allowed" / "run"
    fit(out=folder, **options)
    scope, marker = Scope((folder.parent,)), tmp_path / "ran"

    class Payload:
        def __reduce__(self):
            return marker.touch, ()

    (folder / "posterior.npz").rename(tmp_path / "posterior.npz")
    np.savez(folder / "posterior.npz", index=np.array([Payload()], object))
    with pytest.raises(InputError, match="damaged"):
        open_run(folder)
    assert not marker.exists()

    (folder / "posterior.npz").unlink()
    (folder / "posterior.npz").symlink_to(tmp_path / "posterior.npz")
    for attempt in (lambda: RunReader(folder, scope).snapshot(), lambda: relaunch(folder, scope=scope)):
        with pytest.raises(InputError, match="outside the folders"):
            attempt()


def test_a_checkpoint_of_another_run_is_refused(options, tmp_path):
    fit(out=tmp_path / "a", **options)
    fit(out=tmp_path / "b", chains=2, **options)
    shutil.copy(tmp_path / "b" / "checkpoint.npz", tmp_path / "a")
    with pytest.raises(InputError, match="does not belong"):
        resume(tmp_path / "a", draws=10)


def test_with_no_draws_given_a_fit_goes_on_until_its_maps_are_stable(monkeypatch):
    cohort, options = toy(), {"exposure": "x", "confounders": "z", "warmup": 50}
    checked = diagnostics.unstable_share
    monkeypatch.setattr(
        diagnostics, "unstable_share", lambda sums, rest: 1.0 if sums.weight < 700 else checked(sums, rest)
    )
    for more, draws, stable in (({}, 750, True), ({"max_draws": 600}, 600, False), ({"draws": 500}, 500, False)):
        result = fit(cohort.frame(), atlas=cohort.atlas, **options | more)
        assert (result.n_draws, result.verdict.level != "not-converged") == (draws, stable)
