"""The page without a browser: what it opens, what it refuses, and how it ends up after a failure."""

import gc
import io
import subprocess
import sys
import weakref
import zipfile
from contextlib import suppress
from dataclasses import replace
from html import unescape

import pandas as pd
import pytest
from dashboard.phantom import EXPOSURE, MARKUP

from sbios_app import dashboard
from sbios_app.access import Launch
from sbios_app.state import exports
from sbios_app.state.browsing import list_folder
from sbios_app.state.form import entries_of
from sbios_app.state.plan import plan_table, subject_rows
from sbios_app.state.registry import Registry
from sbios_app.state.subjects import subject_table
from sbios_app.widgets.text import Text
from sbios_app.wording import without_flags
from sbios_engine import Settings, open_run, prepare, resume
from sbios_engine.errors import InputError, RunError, SbiosError
from sbios_engine.run.launch import launch
from sbios_engine.scope import ANYWHERE, Scope


def open_page(root, opened=None, run=None, view=None, registry=None):
    page = dashboard.Dashboard(Launch(Scope((root,)), root / "new", opened), registry or Registry())
    page.restore({"run": str(run or ""), "view": view})
    page.session.jobs.drain()
    return page


def go(page, view):
    page.session.view = view
    page.session.refresh()
    page.session.jobs.drain()


def words(part):
    """The text that is in sight."""
    if not part.visible:
        return ""
    return unescape(part.html) if isinstance(part, Text) else " ".join(map(words, getattr(part, "objects", [])))


def press(page, label):
    next(part for part in page.layout.select() if getattr(part, "label", None) == label).clicks += 1
    page.session.jobs.drain()


def test_the_models_import_no_interface_library():
    modules = ", ".join(f"sbios_app.state.{name}" for name in ("cursor", "display", "chains", "plan", "registry"))
    code = f"import sys, {modules}; sys.exit(bool({{'panel', 'bokeh', 'holoviews'}} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_refused_browser_gets_only_the_reason(monkeypatch):
    monkeypatch.setattr(dashboard, "refusal", lambda: "Not from there.")
    page = dashboard.create_page()
    assert page.select() == [page] and page.object == "Not from there."


def test_text_is_escaped_unless_it_is_markup():
    assert "<" not in Text(MARKUP).html


def test_it_opens_the_run_that_it_was_started_on(workspace, runs):
    page = open_page(workspace, opened=runs["sampled"])
    assert page.session.view == "Brain" and "Finished" in words(page.layout)


@pytest.mark.parametrize("prepared", [False, True])
def test_it_opens_a_table_or_a_prepared_cohort_in_the_form(workspace, phantom, runs, prepared):
    page = open_page(workspace, opened=runs["sampled"] / "cohort" if prepared else workspace / phantom.table)
    assert page.session.view == "Data"
    assert ("no image will be read" if prepared else "Intersection mask") in words(page.layout)


@pytest.mark.parametrize("name", ["sampled", "voxelwise", "two", None])
def test_every_view_draws_or_says_why_not(workspace, runs, name):
    page = open_page(workspace, run=runs.get(name))
    for view in ("Live", "Brain", "Convergence", "Regions", "Clusters", "Checks", "Compare", "Runs"):
        go(page, view)
        assert page.session.problem == "" and 'role="alert"' not in words(page.layout)
        assert ("No run yet" in words(page.layout)) == (name is None and view not in ("Compare", "Runs"))


def test_a_view_follows_a_change_of_run(workspace, runs):
    page = open_page(workspace, run=runs["two"], view="Brain")
    page.session.choose(exposure="age", select="morris")
    page.session.open(runs["voxelwise"])
    page.session.jobs.drain()
    assert page.session.result.exposure_name == EXPOSURE and page.session.result.settings.rule == "fdr"
    assert "MUA t" in words(page.layout) and "PIP" not in words(page.layout)


def test_a_wrong_threshold_changes_nothing(workspace, runs):
    session = open_page(workspace, run=runs["sampled"]).session
    with pytest.raises(InputError):
        session.choose(alpha=2)
    session.refresh()
    session.jobs.drain()
    assert session.result.settings.alpha == 0.05


def test_a_run_outside_the_scope_is_not_opened(tmp_path, runs):
    (tmp_path / "link").symlink_to(runs["sampled"])
    for folder in (runs["sampled"], tmp_path / "link"):
        page = open_page(tmp_path, run=folder)
        assert page.session.run is None and "outside the folders" in words(page.layout)


def test_a_run_is_not_written_outside_the_scope(workspace, phantom, tmp_path):
    with pytest.raises(InputError, match="outside the folders"):
        Registry().start(phantom, workspace / ".." / tmp_path.name / "out", Scope((workspace,)))
    assert not (tmp_path / "out").exists()


def test_browsing_stays_in_the_scope(tmp_path):
    root, sibling = tmp_path / "data", tmp_path / "data-private"
    for folder in (root / "inner", sibling):
        folder.mkdir(parents=True)
    (root / "way-out").symlink_to(sibling)
    scope = Scope((root,))
    assert list_folder(root, scope)["name"].tolist() == ["inner"]
    assert list_folder(root / "inner", scope)["name"].tolist() == [".."]
    for folder in (sibling, root / "way-out", root / ".."):
        with pytest.raises(InputError, match="outside the folders"):
            list_folder(folder, scope)


def test_a_failed_run_leads_back_to_the_field_at_fault(workspace, phantom):
    page = open_page(workspace)
    page.view("Data").form.set(**entries_of(phantom.replace(truth=workspace / "absent.nii")))
    press(page, "Start run")
    with pytest.raises(SbiosError):
        page.session.run.source.wait()
    page.session.refresh()
    page.session.jobs.drain()
    assert page.session.view == "Data" and "absent.nii" in words(page.view("Data").form.layout)
    go(page, "Brain")
    assert "Failed" in words(page.layout) and "failed before it had any maps" in words(page.layout)


def test_a_run_is_stopped_and_resumed_from_the_runs_view(workspace, phantom):
    registry = Registry()
    run = registry.start(phantom, workspace / "new" / "steered", Scope((workspace,)), pace=1)
    page = open_page(workspace, view="Runs", registry=registry)
    press(page, "Stop run")
    with suppress(RunError):  # if it had drawn nothing yet
        run.source.wait()
    assert run.source.status == "stopped"
    press(page, "Resume run")
    assert not run.source.wait().partial


def test_downloads_say_when_they_are_not_final(workspace, runs):
    result = open_page(workspace, run=runs["sampled"]).session.result
    assert exports.one_map(result, runs["sampled"], "pip")[0] == "sampled_pip.nii.gz"
    name, content = exports.everything(replace(result, partial=True), runs["sampled"], ANYWHERE)
    wanted = {"pip.nii.gz", "effect_selected.nii.gz", "peaks.tsv", "about.txt", "report.html"}
    assert name == "sampled_partial_results.zip"
    assert wanted < set(zipfile.ZipFile(io.BytesIO(content)).namelist())


def test_a_run_that_no_tab_shows_is_let_go(workspace, runs):
    registry = Registry()
    page = open_page(workspace, run=runs["sampled"], registry=registry)
    model = weakref.ref(page.session.result.model)
    page.session.open(runs["voxelwise"])
    page.session.jobs.drain()
    gc.collect()
    assert model() is None


def test_a_run_that_ended_here_follows_a_resume_from_outside(workspace, phantom):
    page = open_page(workspace)
    run = page.session.registry.start(phantom.replace(draws=60), workspace / "outside", ANYWHERE)
    run.source.wait()
    assert run.snapshot().result.n_draws == 60
    resume(workspace / "outside", draws=20)
    assert run.snapshot().result.n_draws == 80
    launch(phantom.replace(method="mua"), workspace / "outside", overwrite=True).wait()
    assert not run.snapshot().result.sampled


def test_the_preview_counts_a_prepared_cohorts_subjects(workspace, phantom, tmp_path):
    table = pd.read_csv(phantom.table).assign(
        image=lambda rows: [str(workspace / "phantom" / name) for name in rows["image"]]
    )
    table.loc[3, "image"] = ""
    table.to_csv(tmp_path / "table.csv", index=False)
    cohort = prepare(tmp_path / "table.csv", out=tmp_path / "cohort")
    for exposure in ("", "age"):
        rows = subject_rows(plan_table(Settings(table=cohort, exposure=exposure), ANYWHERE), None)
        assert rows["dropped"].dropna().index.tolist() == ["s3"]


def test_save_in_reads_a_path_as_the_table_does(workspace, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    view = open_page(workspace).view("Data")
    for typed, folder in (
        ("demo", view.session.launch.workspace / "demo"),
        ("sbios-runs/demo", tmp_path / "sbios-runs" / "demo"),
    ):
        view._out.value = typed
        assert view._folder(Settings()) == folder


def test_the_page_names_fields_and_not_flags():
    said = "Check --zeros value and --min-coverage (or --atlas none) for a--b and --mine."
    assert without_flags(said) == "Check “Zeros: value” and “Min coverage” (or “Atlas: none”) for a--b and --mine."


def test_a_subjects_warnings_are_those_that_name_them(runs, tmp_path):
    result, written = open_run(runs["voxelwise"]), pd.read_csv(runs["voxelwise"] / "subjects.tsv", sep="\t")
    written["remarks"] = written["subject"].map({"s3": "The image is constant"})
    written.to_csv(tmp_path / "subjects.tsv", sep="\t", index=False)
    warnings = (
        "Subject s1 drives the result for x: without this subject, the map would move, s2 or not.",
        "Column 'age' has values far from the rest, which are used as they are: s11 (900), s3 (700).",
        "These subjects' images are constant: s3.",
    )
    model = replace(result.model, remarks=replace(result.model.remarks, warnings=warnings))
    table = subject_table(replace(result, model=model), tmp_path, ANYWHERE)
    assert set(table.index[:3]) == set(table.index[table["warnings"] != ""]) == {"s1", "s11", "s3"}
    assert table.loc["s3", "warnings"].count("constant") == 1 and "age" in table.loc["s3", "warnings"]
