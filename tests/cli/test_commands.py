"""The `sbios` command, in real processes."""

import json
import os
import shlex
import signal
import subprocess
import sys
import time

import nibabel as nib
import numpy as np
import pytest
from cli.invoking import invoke
from engine.cohorts import same_maps, toy

from sbios_engine import InputError, Settings, fit, open_run

SBIOS = [sys.executable, "-m", "sbios_app.cli"]
KILL = getattr(signal, "SIGKILL", signal.SIGTERM)
# Checkpoints at every chance, so that a kill lands in or near one.
EAGER = "from sbios_engine.run import job; job.CHECKPOINT_SECONDS = 0; job._OVERHEAD = 0.5"
EAGER_SBIOS = [sys.executable, "-c", f"{EAGER}; from sbios_app.cli import main; main()"]


def sbios(*arguments, status=0):
    done = subprocess.run([*SBIOS, *map(str, arguments)], capture_output=True, text=True, check=False)
    assert done.returncode == status, done.stderr
    return done


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return toy(n=90).write(tmp_path_factory.mktemp("my data"))


@pytest.fixture(scope="module")
def large_table(tmp_path_factory):
    return toy(n=900).write(tmp_path_factory.mktemp("my data"))


def settings_for(table, **options):
    return Settings(table=table, exposure="x", confounders="z,sex", atlas=table.parent / "atlas.nii.gz", **options)


def arguments_of(settings, out):
    return shlex.split(settings.command(str(out)))[1:]


def interrupt(arguments, ready, number):
    process = subprocess.Popen([*EAGER_SBIOS, *arguments], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    try:
        deadline = time.monotonic() + 120
        while not ready():
            assert process.poll() is None, process.stdout.read()
            assert time.monotonic() < deadline
            time.sleep(0.003)
        process.send_signal(number)
        return process.communicate(timeout=120)[0], process.returncode
    finally:
        process.kill()


def assert_resumes_as_unbroken(settings, out):
    assert not (out / "pip.nii.gz").exists()
    invoke("resume", out)
    assert same_maps(open_run(out), fit(**settings.changed()))
    assert not list(out.rglob(".sbios-tmp*"))


def test_the_shown_command_gives_the_python_result_without_importing_panel(large_table, tmp_path):
    settings = settings_for(large_table, draws=60, warmup=30, seed=3, change=(49, 51), until_converged=False)
    code = "import sys; from sbios_app.cli import main\ntry: main()\nfinally: assert 'panel' not in sys.modules"
    command = [sys.executable, "-c", code, *arguments_of(settings, tmp_path)]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "900 subjects, 480 voxels, 4 regions" in printed
    assert printed.startswith("The images are associated with x at")
    assert "lack of evidence" in printed
    assert open_run(tmp_path).settings == settings
    assert same_maps(open_run(tmp_path), fit(**settings.changed()))


def test_names_stay_text_in_the_shown_command():
    name = 'a b\'; touch $(x) "y"'
    assert shlex.split(Settings(table="-t.csv", exposure=(name,)).command("o")) == (
        ["sbios", "fit", "./-t.csv", "--exposure", name, "--out", "o"]
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--exposure", "height"], "height"),
        (["--exposure", "x", "--chains", "many"], "--chains"),
        (["--exposure", "x", "--step-a", "0.1"], "applies to sbiosimp, sbios0"),
        ([], "--exposure"),
    ],
)
def test_bad_input_is_one_plain_message(table, tmp_path, arguments, message):
    done = sbios("fit", table, *arguments, "--out", tmp_path / "out", status=2)
    assert message in done.stderr
    assert "Traceback" not in done.stderr
    assert not (tmp_path / "out").exists()


def test_divergence_is_a_message_and_a_failure(table, tmp_path):
    done = sbios(*arguments_of(settings_for(table, method="sbiosimp", step_a=10), tmp_path), status=1)
    assert "diverged" in done.stderr
    assert not (tmp_path / "pip.nii.gz").exists()


def test_a_run_killed_while_it_reads_the_images_ends_as_an_unbroken_one(large_table, tmp_path):
    settings, out = settings_for(large_table, draws=60), tmp_path / "out"
    interrupt(arguments_of(settings, out), lambda: any(out.glob("cohort/*.f32")), KILL)
    assert not (out / "model.npz").exists()
    assert_resumes_as_unbroken(settings, out)


@pytest.mark.parametrize(
    "options",
    [
        {"draws": 3000},
        {"method": "sbiosimp", "warmup": 300, "draws": 500, "eta_every": 20},
        {"method": "bios", "warmup": 100, "draws": 300, "eta_every": 20},
    ],
    ids=str,
)
def test_a_run_killed_again_and_again_ends_as_an_unbroken_one(table, tmp_path, options):
    settings, out = settings_for(table, **options), tmp_path / "out"
    checkpoint = out / "checkpoint.npz"
    interrupt(arguments_of(settings, out), checkpoint.exists, KILL)
    first = checkpoint.stat().st_size
    interrupt(["resume", str(out)], lambda: checkpoint.stat().st_size > 1.3 * first, KILL)
    assert_resumes_as_unbroken(settings, out)


@pytest.mark.skipif(os.name == "nt", reason="Windows can't send these signals to another process")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_writes_out_what_was_drawn(table, tmp_path, number):
    def ready():
        if not (tmp_path / "checkpoint.npz").exists():
            return False
        with pytest.raises(InputError, match="Another process"):
            invoke("resume", tmp_path)
        return True

    printed, status = interrupt(arguments_of(settings_for(table, warmup=0, draws=10**6), tmp_path), ready, number)
    assert status == 128 + number
    assert "PARTIAL" in printed
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["status"], summary["partial"]) == ("stopped", True)
    assert nib.load(tmp_path / "pip.nii.gz").get_fdata().max() > 0.99


def test_from_a_simulation_through_every_other_command(tmp_path):
    data, cohort, run, other = (tmp_path / name for name in ("data", "cohort", "run", "other"))
    suggested = invoke("simulate", "pattern-1", "--out", data, "--subjects", 300, "--size", 24).splitlines()[-1]
    assert "Against the truth" in invoke(*shlex.split(suggested)[1:], "--draws", 60)
    invoke("prepare", data / "subjects.csv", "--atlas", data / "atlas.nii.gz", "--out", cohort)
    invoke("fit", cohort, "--exposure", "x", "--confounders", "z1", "--confounders", "z2", "--draws", 60, "--out", run)
    invoke("fit", cohort, "--exposure", "x", "--method", "mua", "--out", other)
    assert open_run(run).settings.confounders == ("z1", "z2")
    assert [(other / f"{name}.nii.gz").exists() for name in ("t", "q", "pip")] == [True, True, False]
    assert "4 × 100 draws" in invoke("resume", run, "--draws", 40)
    assert "[0.9, 1]" in invoke("compare", run, other, "--out", tmp_path / "both")
    assert (tmp_path / "both" / "comparison.png").read_bytes().startswith(b"\x89PNG")
    assert "of 2 shuffles" in invoke("null-check", run, "--repeats", 2)
    assert "Half 2" in invoke("sensitivity", run)
    invoke("report", run)
    assert "<html" in (run / "report.html").read_text(encoding="utf-8")

    invoke("export", run, "--select", "pip", "--pip-threshold", 0.6, "--effect-size", 0.1, "--out", tmp_path / "maps")
    pip, selected = (nib.load(tmp_path / "maps" / f"{name}.nii.gz").get_fdata() for name in ("pip", "selected"))
    np.testing.assert_array_equal(selected, pip > 0.6)
    assert (tmp_path / "maps" / "exceedance.nii.gz").exists()
    with pytest.raises(InputError, match="--overwrite"):
        invoke("export", run, "--out", tmp_path / "maps")
    invoke("export", run, "--subject", open_run(run).model.subjects[0], "--out", tmp_path / "maps")
    assert nib.load(tmp_path / "maps" / "imputed.nii.gz").get_fdata().any()
