"""Few open files, moved folders, and full disks."""

import errno
import os
import re
import shutil
import sys

import numpy as np
import pytest
from engine.cohorts import same_maps, toy
from numba.core import caching

from sbios_app import cli
from sbios_engine import InputError, completed_image, fit, null_check, open_run, permutation_test, prepare, resume
from sbios_engine.compiling import compiled
from sbios_engine.studies.subjects import without

MUA = {"exposure": "x", "method": "mua", "workers": 1}


@pytest.fixture(scope="module")
def small():
    return toy(n=60, shape=(5, 4, 2), missing=0)


@pytest.fixture
def study(small, tmp_path):
    """A cohort, and a run of it two folders away."""
    prepare(small.frame(), out=tmp_path / "study" / "data" / "cohort", atlas="none")
    fit(tmp_path / "study" / "data" / "cohort", out=tmp_path / "study" / "runs" / "x", **MUA)
    return tmp_path / "study"


def test_many_maps_are_written_with_few_files_open(small, tmp_path):
    resource = pytest.importorskip("resource")
    frame = small.frame().assign(dx=[f"d{i % 4}" for i in range(60)], site=[f"s{i // 4}" for i in range(60)])
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/dev/fd")) + 30, limits[1]))  # noqa: PTH208
    try:
        fit(frame, out=tmp_path, confounders="site", atlas="none", **MUA | {"exposure": "dx"})
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert len(list(tmp_path.rglob("confounders/*.nii.gz"))) == 3 * 14


def test_a_run_finds_its_cohort_when_both_have_moved(study, small, tmp_path):
    (tmp_path / "disk").mkdir()
    run = study.rename(tmp_path / "disk" / "renamed") / "runs" / "x"
    # Another cohort of the same name, nearer to the run, is not taken for it.
    prepare(small.frame().iloc[:30], out=run.parent / "cohort", atlas="none")
    tested = permutation_test(run, permutations=20, workers=1)
    np.testing.assert_allclose(np.abs(tested.model.permuted[0].t), np.abs(tested.values("t")), atol=1e-3)
    np.testing.assert_array_equal(completed_image(run, "sub-60")[0].get_fdata(), small.images[59])
    assert len(fit(**without(run, open_run(run), ["sub-1"]).changed()).model.subjects) == 59


def test_a_cohort_that_moved_alone_is_named_once(study, small, tmp_path):
    run, moved = study / "runs" / "x", shutil.move(study / "data" / "cohort", tmp_path / "elsewhere")
    with pytest.raises(InputError, match="--cohort FOLDER"):
        null_check(run, repeats=1)
    with pytest.raises(InputError, match="does not hold the images"):
        resume(run, cohort=prepare(small.frame().iloc[:30], out=tmp_path / "other", atlas="none"))
    np.testing.assert_array_equal(completed_image(run, "sub-1", cohort=moved)[0].get_fdata(), small.images[0])
    assert same_maps(resume(run, cohort=moved), open_run(run))
    assert len(null_check(run, repeats=1)) == 1


def double(x):
    return 2 * x


def test_a_full_quota_in_the_kernels_cache_is_not_fatal(tmp_path, monkeypatch, caplog):
    def full(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(caching.IndexDataCacheFile, "_save_data", full)
    assert compiled()(double)(21) == 42
    assert str(tmp_path) in caplog.text and "quota" in caplog.text
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.parametrize(
    "command",
    [
        "export RUN --out OUT",
        "report RUN",
        "report RUN --out OUT/a.html",
        "figure RUN --dpi 30 --out OUT/a.png",
        "simulate pattern-1 --subjects 3 --size 12 --out OUT",
    ],
)
def test_a_full_disk_exits_with_1(study, command, monkeypatch, capsys):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    words = [w.replace("RUN", str(study / "runs" / "x")).replace("OUT", str(study / "out")) for w in command.split()]
    monkeypatch.setattr(sys, "argv", ["sbios", *words])
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(SystemExit) as stop:
        cli.main()
    assert stop.value.code == 1
    assert re.search("disk is full|No space left", capsys.readouterr().err)
