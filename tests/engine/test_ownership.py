"""No command removes, replaces or moves a file that SBIOS did not write."""

import errno
import json
import os
import shutil
from contextlib import contextmanager, suppress
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from engine.cohorts import AFFINE, same_maps, toy
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from sbios_app.cli import commands
from sbios_app.figures.saving import save_figure
from sbios_engine import InputError, SbiosError, fit, null_check, open_run, permutation_test, prepare, resume, screen
from sbios_engine import simulate_cohort as simulate
from sbios_engine.exporting import export_files
from sbios_engine.ledger import RUN_LIST, Ledger
from sbios_engine.result.bids import bids_files
from sbios_engine.studies import checks

SAMPLES = Path(__file__).parents[1] / "formats"
MUA = {"exposure": "x", "confounders": "z", "method": "mua", "atlas": "none", "workers": 1}
SAMPLED = MUA | {"method": "sbiosimp", "chains": 1, "warmup": 4, "draws": 4, "eta_every": 3}


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return toy(n=24, shape=(5, 4, 2)).write(tmp_path_factory.mktemp("data"))


def put(folder, *names):
    """Files of the user's, each with content of its own."""
    files = {folder / name: f"my own {name}".encode() for name in names}
    for path, content in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    return files


def intact(files):
    return {path: path.is_file() and path.read_bytes() for path in files} == files


def listing(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


def test_a_retry_after_a_refusal_uses_the_users_mask_and_writes_its_own_beside_it(table, tmp_path, caplog):
    with pytest.raises(InputError, match="No voxel is left"):
        fit(
            table,
            out=tmp_path,
            mask=nib.Nifti1Image(np.pad(np.ones((5, 1, 2)), [(0, 0), (0, 3), (0, 0)]), AFFINE),
            min_coverage=0.999,
            **MUA,
        )
    nib.save(nib.Nifti1Image(np.pad(np.ones((3, 4, 2)), [(0, 2), (0, 0), (0, 0)]), AFFINE), tmp_path / "mask.nii.gz")
    own = put(tmp_path, "confounders/motion.csv") | {tmp_path / "mask.nii.gz": (tmp_path / "mask.nii.gz").read_bytes()}
    fit(table, out=tmp_path, mask=tmp_path / "mask.nii.gz", **MUA)
    assert intact(own) and nib.load(tmp_path / "sbios_mask.nii.gz").get_fdata().sum() == 24
    assert json.loads((tmp_path / "summary.json").read_text())["written_as"] == {"mask.nii.gz": "sbios_mask.nii.gz"}
    assert "This run's is sbios_mask.nii.gz" in caplog.text


def test_overwrite_replaces_the_run_and_nothing_else(table, tmp_path):
    fit(table, out=tmp_path / "fresh", **MUA)
    fit(table, out=tmp_path / "out", **SAMPLED | {"exposure": "x,sex"})
    null_check(tmp_path / "out", repeats=1, workers=1)
    permutation_test(tmp_path / "out", permutations=20, workers=1)
    names = [
        "confounders/a.csv",
        "exposures/2_sex_M/b.txt",
        "work/c",
        "work/imputed-0/d",
        "previous/t.nii.gz",
        "cohort/e",
    ]
    own = put(tmp_path / "out", *names)
    fit(table, out=tmp_path / "out", overwrite=True, **MUA)
    assert intact(own) and listing(tmp_path / "out") == listing(tmp_path / "fresh") | set(names)


def test_a_map_of_ours_that_a_new_fit_reads_is_kept(table, tmp_path):
    fit(table, out=tmp_path, truth=nib.Nifti1Image(np.ones((5, 4, 2)), AFFINE), **MUA)
    truth = {tmp_path / "truth.nii.gz": (tmp_path / "truth.nii.gz").read_bytes()}
    with pytest.raises(InputError, match=r"reads .*selected\.nii\.gz, and would replace it"):
        fit(table, out=tmp_path, overwrite=True, mask=tmp_path / "selected.nii.gz", **MUA)
    result = fit(table, out=tmp_path, overwrite=True, truth=tmp_path / "truth.nii.gz", **MUA | {"method": "mua"})
    assert intact(truth) and (result.values("truth") == 1).all()


def test_an_edited_result_is_the_users(table, tmp_path):
    fit(table, out=tmp_path, **MUA)
    with (tmp_path / "regions.tsv").open("a") as file:
        file.write("my remarks")
    with pytest.raises(InputError, match=r"regions\.tsv, which SBIOS did not write, or which has changed"):
        fit(table, out=tmp_path, overwrite=True, **MUA)
    assert (tmp_path / "regions.tsv").read_text().endswith("my remarks")


def test_later_additions_go_beside_the_users_files(table, tmp_path):
    fit(table, out=tmp_path, **MUA)
    own = put(tmp_path, "p_tfce.nii.gz", "null_check.tsv", "report.html")
    assert checks.saved(tmp_path, "null_check") is None
    result = permutation_test(tmp_path, permutations=20, workers=1)
    shuffles = null_check(tmp_path, repeats=2, workers=1)
    commands.report(tmp_path, None, False)
    assert intact(own) and len(checks.saved(tmp_path, "null_check")) == len(shuffles) == 2
    assert np.array_equal(nib.load(tmp_path / "sbios_p_tfce.nii.gz").get_fdata(), result.image("p_tfce").get_fdata())
    assert "SBIOS report" in (tmp_path / "sbios_report.html").read_text()


@pytest.mark.parametrize("sample", ["v1/collapsed", "v1/mua", "v1/stopped", "v2/collapsed", "v2/stopped", "v2/surface"])
def test_a_run_with_no_list_owns_what_its_summary_implies(table, tmp_path, sample):
    folder = shutil.copytree(SAMPLES / sample, tmp_path / "out")
    fit(table, out=tmp_path / "fresh", **MUA)
    names = ["truth.nii.gz", "p_tfce.nii.gz", "sensitivity.tsv", "report.html", "confounders/3_z.csv", "work/notes"]
    own = put(folder, *names, "exposures/2_y/effect.nii.gz", "previous/effect.nii.gz")
    # A map of another run, which only the summary can tell from this one's.
    own[folder / "p_voxel.nii.gz"] = (SAMPLES / "v2/collapsed/t.nii.gz").read_bytes()
    shutil.copy(SAMPLES / "v2/collapsed/t.nii.gz", folder / "p_voxel.nii.gz")
    fit(table, out=folder, overwrite=True, **MUA)
    assert intact(own)
    assert listing(folder) == listing(tmp_path / "fresh") | {path.relative_to(folder).as_posix() for path in own}


def test_exports_replace_only_exports_and_outlive_the_run(table, tmp_path):
    result = fit(table, out=tmp_path / "run", **MUA)
    for alpha in (0.05, 0.5):
        result.using(alpha=alpha).save(tmp_path / "run" / "maps", overwrite=True)
        save_figure(result.using(alpha=alpha), tmp_path / "run" / "figure.png", dpi=30, overwrite=True)
    own = put(tmp_path, "run/maps/t.nii.gz", "photo.png", "page.html")
    for attempt in (
        lambda: result.save(tmp_path / "run" / "maps", overwrite=True),
        lambda: save_figure(result, tmp_path / "photo.png", dpi=30, overwrite=True),
        lambda: commands.report(tmp_path / "run", tmp_path / "page.html", True),
    ):
        with pytest.raises(InputError, match="which SBIOS did not write"):
            attempt()
    fit(table, out=tmp_path / "run", overwrite=True, **MUA)
    assert intact(own) and {"figure.png", "maps/effect.nii.gz"} <= listing(tmp_path / "run")


def test_an_export_replaces_neither_a_run_nor_a_file_made_from_ours(table, tmp_path):
    result = fit(table, out=tmp_path / "run", **MUA)
    effect = result.image("effect")
    nib.save(nib.Nifti1Image(2 * effect.get_fdata(), AFFINE, effect.header), tmp_path / "effect.nii.gz")
    (tmp_path / "regions.tsv").write_text((tmp_path / "run" / "regions.tsv").read_text() + "my remarks")
    own = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    with pytest.raises(InputError, match=r"regions\.tsv, effect\.nii\.gz, which SBIOS did not write"):
        result.save(tmp_path, overwrite=True)
    with pytest.raises(InputError, match="holds a run"):
        result.using(alpha=0.9).save(tmp_path / "run", overwrite=True)
    assert intact(own)


def test_an_answers_map_that_a_new_fit_reads_is_kept(table, tmp_path):
    fit(table, out=tmp_path, **MUA).ask("z", sample=False, workers=1)
    with pytest.raises(InputError, match=r"reads .*mask\.nii\.gz, and would replace it"):
        fit(table, out=tmp_path, overwrite=True, mask=tmp_path / "answers/z/mask.nii.gz", **MUA)


def test_a_run_of_edges_that_was_copied_without_its_list_is_replaced_whole(tmp_path):
    table, values = toy(n=12).covariates, np.random.default_rng(0).standard_normal((12, 4, 4))
    options = MUA | {"features": values + values.transpose(0, 2, 1), "out": tmp_path, "overwrite": True}
    fit(table, **options)
    before = listing(tmp_path)
    (tmp_path / RUN_LIST).unlink()
    fit(table, **options | {"alpha": 0.5})
    assert listing(tmp_path) == before


def test_a_cohort_or_simulation_in_the_runs_folder_is_not_the_runs(table, tmp_path):
    simulated = simulate("pattern-1", out=tmp_path, subjects=12, size=12) | {"method": "mua", "workers": 1}
    prepare(table, out=tmp_path / "cohort", atlas="none")
    before = listing(tmp_path)
    for _ in range(2):
        fit(tmp_path / "cohort", out=tmp_path, overwrite=True, **MUA)
    with pytest.raises(InputError, match=r"cohort/cohort\.json"):
        fit(simulated["table"], out=tmp_path, overwrite=True, exposure="intercept", method="mua")
    assert before <= listing(tmp_path)


def test_updating_a_cohort_keeps_a_users_copy_of_a_part(table, tmp_path):
    prepare(table, out=tmp_path, atlas="none")
    batch = next(tmp_path.glob("batch-*.f32"))
    own = put(tmp_path, f"{batch.name}.bak", f"batch-{'0' * 20}.f32")
    prepare(table, out=tmp_path, atlas="none", zeros="value", overwrite=True)
    assert intact(own) and not batch.exists()


def test_a_list_leads_nowhere_outside_its_folder(tmp_path):
    own = put(tmp_path, "secret")
    ledger = Ledger(tmp_path / "run", "run")
    ledger.claim(["a"])
    with (tmp_path / "run" / RUN_LIST).open("a") as file:
        file.writelines("\n" + json.dumps([name, "has:"]) for name in ("../secret", str(tmp_path / "secret"), 7))
    ledger = Ledger(tmp_path / "run", "run")
    assert ledger.listed() == ["a"]
    ledger.remove(["../secret"])
    assert intact(own)


class Killed(BaseException):
    pass


@contextmanager
def failing(monkeypatch, after, kill):
    """The disk fills, or the process dies, after so many changes. The dead change nothing more, nor clear up."""
    left = [after]

    def guard(function):
        def guarded(*arguments, **options):
            left[0] -= 1
            if left[0] < 0:
                raise Killed if kill else OSError(errno.ENOSPC, "No space left on device")
            return function(*arguments, **options)

        return guarded

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", guard(lambda _: None))
        for name in ("replace", "unlink", "rmdir") if kill else ():
            patch.setattr(Path, name, guard(getattr(Path, name)))
        yield


OUR_NAMES = [
    "mask.nii.gz",
    "truth.nii.gz",
    "effect.nii.gz",
    "pip.nii.gz",
    "p_tfce.nii.gz",
    "regions.tsv",
    "subjects.tsv",
    "null_check.tsv",
    "cluster_mass.tsv",
    "PARTIAL.txt",
    "report.html",
    "summary.json",
    "progress.json",
    "live.npz",
    "model.npz",
    "checkpoint.npz",
    "permutation.npz",
    "confounders/2_z.nii.gz",
    "confounders/motion.csv",
    "exposures/2_sex_M/t.nii.gz",
    "exposures/a",
    "work/subjects.npz",
    "work/notes",
    "work/projected/a",
    "work/imputed-1/a",
    "previous/effect.nii.gz",
    "previous/summary.json",
    "previous/a",
    "cohort/a",
    "inputs/a",
    "maps/effect.nii.gz",
    "maps/a",
    "answers/z/t.nii.gz",
    "answers/z/a",
    "answers/a",
    "bids/dataset_description.json",
    "bids/group/a",
    "screen/screen.tsv",
    "screen/runs/x/a",
    "figure.png",
]
COMMANDS = {
    "fit": lambda table, out: fit(table, out=out, **MUA),
    "overwrite": lambda table, out: fit(table, out=out, overwrite=True, **MUA | {"exposure": "x,sex"}),
    "sample": lambda table, out: fit(table, out=out, overwrite=True, **SAMPLED),
    "refused": lambda table, out: fit(table, out=out, overwrite=True, change=(0, 1), **MUA),
    "diverge": lambda table, out: fit(table, out=out, overwrite=True, **SAMPLED | {"step_a": 1e30}),
    "resume": lambda _, out: resume(out, workers=1),
    "permute": lambda _, out: permutation_test(out, permutations=20, workers=1),
    "check": lambda _, out: null_check(out, repeats=1, workers=1),
    "export": lambda _, out: open_run(out).save(out / "maps", overwrite=True),
    "ask": lambda _, out: open_run(out).ask("z", sample=False, workers=1),
    "bids": lambda _, out: export_files(out / "bids", bids_files(open_run(out)), overwrite=True),
    "figure": lambda _, out: export_files(out, {"figure.png": os.urandom(8)}, overwrite=True),
    "screen": lambda table, out: screen(
        table, out=out / "screen", overwrite=True, exposure="x", atlas="none", workers=1
    ),
    "prepare": lambda table, out: prepare(table, out=out / "cohort", zeros="value", overwrite=True, workers=1),
}
STEPS = st.tuples(
    st.lists(st.sampled_from(OUR_NAMES), max_size=3),
    st.sampled_from(sorted(COMMANDS)),
    st.none() | st.tuples(st.integers(0, 90), st.booleans()),
)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
@settings(max_examples=30, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(
    first=st.sampled_from(["fit", "sample", "refused", "v2/collapsed"]), steps=st.lists(STEPS, min_size=3, max_size=6)
)
def test_no_sequence_of_commands_failures_and_kills_touches_a_users_file(
    table, tmp_path_factory, monkeypatch, first, steps
):
    out, own = tmp_path_factory.mktemp("scattered") / "out", {}
    if first in COMMANDS:
        steps = [([], first, None), *steps]
    else:
        shutil.copytree(SAMPLES / first, out)
    for names, command, failure in steps:
        own |= put(out, *names)
        with failing(monkeypatch, *failure or (10**9, False)), suppress(SbiosError, Killed):
            COMMANDS[command](table, out)
        assert intact(own), command
    # Whatever happened, only the user's files stand in the way of a new run.
    for path in own:
        path.unlink()
    if not any(path.name == "summary.json" for path in own) and "prepare" not in [step[1] for step in steps]:
        assert same_maps(COMMANDS["overwrite"](table, out), open_run(out))
