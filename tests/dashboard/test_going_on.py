"""The page without a browser, when its user is impatient, changes their mind, or stops a run early."""

import time
from contextlib import suppress
from types import SimpleNamespace

import nibabel as nib
import pandas as pd
import pytest
from dashboard.test_page import go, open_page, press, words

from sbios_app.access import Launch
from sbios_app.state import simulations
from sbios_app.state.form import entries_of
from sbios_app.state.registry import Registry
from sbios_app.views.score_bar import describe_score
from sbios_engine import InputError, RunError, resume, screen
from sbios_engine.folder.stored import is_run
from sbios_engine.run.launch import launch
from sbios_engine.run.monitor import Monitor
from sbios_engine.scope import Scope

SMALL = {"subjects": 40, "size": 12}


def button(page, label):
    return next(part for part in page.layout.select() if getattr(part, "label", None) == label)


@pytest.mark.parametrize("label", ["Start run", "Start screen", "Run demo", "Simulate and fit"])
def test_a_second_click_starts_nothing(workspace, phantom, runs, monkeypatch, label):
    started = []
    run = Registry().open(runs["voxelwise"], Scope((workspace,)))
    monkeypatch.setattr(Registry, "start", lambda *given: started.append(given) or run)
    monkeypatch.setattr(Registry, "screen", lambda *given: started.append(given))
    page = open_page(workspace)
    monkeypatch.setattr(page.session, "refresh", lambda: None)
    page.view("Data").refill(entries_of(phantom) | {"screening": label == "Start screen"})
    for _ in range(2):
        button(page, label).clicks += 1
    assert len(started) == 1


def test_frames_wait_for_the_browser_and_a_click_does_not(workspace, phantom, monkeypatch):
    monkeypatch.setattr("sbios_app.state.session._POLL_SECONDS", 0)
    registry = Registry()
    run = registry.start(phantom.replace(draws=10**6), workspace / "new" / "endless", Scope((workspace,)), pace=200)
    try:
        while run.snapshot().result is None:
            time.sleep(0.02)
        page = open_page(workspace, view="Runs", registry=registry)

        def tick_while_the_run_moves():
            until = run.snapshot().progress.iteration + 40
            while run.snapshot().progress.iteration < until:
                page.tick()
                page.session.jobs.drain()
                time.sleep(0.01)
            return page.session.frame.snapshot.progress.iteration

        first = page.session.frame.snapshot.progress.iteration
        assert tick_while_the_run_moves() == first
        go(page, "Data")
        assert "Your data" in words(page.layout)
        second = tick_while_the_run_moves()
        monkeypatch.setattr("sbios_app.widgets.connection._LONGEST_REST", 0)
        page.connection._heard(SimpleNamespace(data={"painted": page.connection.pulse}))
        assert tick_while_the_run_moves() >= second + 40 > first + 40
    finally:
        run.source.stop()
        run.source.join()


@pytest.mark.parametrize(("design", "options", "done"), [("pattern-2", SMALL, 5), ("pattern-1", SMALL, 0)])
def test_a_run_stopped_while_it_simulates_resumes_under_another_server(tmp_path, monkeypatch, design, options, done):
    place, report = Launch(Scope((tmp_path,)), tmp_path / "new", None), Monitor.report

    def stop_midway(monitor, stage, n, total):
        if stage == "Simulating subjects" and n == done:
            monitor.stopping.set()
        report(monitor, stage, n, total)

    with monkeypatch.context() as patch:
        patch.setattr(Monitor, "report", stop_midway)
        run = simulations.start_design(Registry(), place, design, "mua", seed=3, **options)
        run.source.join()
    assert run.source.status == "stopped" and not list(tmp_path.rglob("subjects.csv"))
    page = open_page(tmp_path, run=run.folder)
    press(page, "Resume")
    result = page.session.run.source.wait()
    assert len(result.model.subjects) == options["subjects"] and result.model.truth.any()


def test_a_resumed_run_whose_table_is_away_is_kept(tmp_path, phantom):
    table = tmp_path / "t.csv"
    handle = launch(phantom.replace(table=table, method="mua"), tmp_path / "run", before=lambda _: time.sleep(0.2))
    handle.stop()
    with suppress(RunError):
        handle.wait()
    with pytest.raises(InputError, match=r"t\.csv"):
        resume(tmp_path / "run")
    assert is_run(tmp_path / "run")


def test_a_simulations_mistake_is_named_before_anything_is_written(tmp_path):
    page = open_page(tmp_path)
    boxes = page.view("Data")._welcome._options
    for subjects, size, said in (("1,5", "", "Subjects: “1,5” is not a whole"), ("1,000", "13", "a multiple of 3")):
        boxes["subjects"].value, boxes["size"].value = subjects, size
        press(page, "Simulate and fit")
        assert said in words(page.layout) and not list(tmp_path.iterdir())


def test_the_papers_sampler_ends_with_its_score_under_the_rule_in_view(tmp_path, monkeypatch):
    asked, plan = [], simulations.plan_simulation

    def smaller(design, out, options):
        asked.append((design, options))
        return plan(design, out, {"subjects": 200, "size": 18, "noise": 0.3})

    monkeypatch.setattr(simulations, "plan_simulation", smaller)
    monkeypatch.setattr(simulations, "PAPER_PACE", None)
    monkeypatch.setattr(simulations, "_PAPER_FIT", simulations._PAPER_FIT | {"warmup": 100, "draws": 60})
    page = open_page(tmp_path)
    press(page, "Run the paper's SGLD")
    result = page.session.run.source.wait()
    settings = result.settings
    assert (settings.method, settings.variant, settings.rule) == ("sbiosimp", "authors", "pip")
    assert asked == [("pattern-1", {})]
    truth = nib.load(tmp_path / "new" / "simulated" / "pattern-1" / "truth.nii.gz").get_fdata() != 0
    pip = nib.load(page.session.run.folder / "pip.nii.gz").get_fdata()
    for level in (0.95, 0.5):
        go(page, "Live")
        page.session.choose(pip_threshold=level)
        page.session.jobs.drain()
        found, false = (pip[truth] > level).sum(), (pip[~truth] > level).sum()
        assert found and f"finds {found} of the {truth.sum()} voxels" in words(page.layout)
        assert f"selects {false} falsely (FDR {false / (found + false):.3f})" in words(page.layout)
        assert f"<b>{result.scores().tpr_at_fpr_10:.2f}</b> against their 0.61" in words(page.layout)
        assert f"<b>{(pip[truth] > 0.95).mean():.2f}</b> against their 0.47" in words(page.layout)
    for said in (
        "Gelman–Rubin",
        "selections at PIP > 0.5 overlap",
        "for PIP and the effect",
        "RLAR is the paper's",
        "not drift",
    ):
        assert said in words(page.layout)

    other_cohort = settings.table.replace("pattern-1", "pattern-1-seed-1")
    assert simulations.is_papers_run(settings.replace(seed=3, select="calibrated"), page.session.launch)
    for other in ({"table": other_cohort}, {"method": "sbios0"}, {"exclude": "sub-00001"}, {"permute": 1}):
        assert not simulations.is_papers_run(settings.replace(**other), page.session.launch)
    assert "authors" not in describe_score(result)


@pytest.mark.parametrize("screening", [False, True])
def test_a_folder_that_is_taken_is_refused_without_naming_overwrite(workspace, phantom, runs, screening):
    taken = workspace / "screened" if screening else runs["voxelwise"]
    if screening:
        screen(runs["voxelwise"] / "cohort", exposure="age", out=taken, workers=1)
    page = open_page(workspace)
    page.view("Data").refill(entries_of(phantom) | {"out": str(taken), "screening": screening})
    press(page, "Start screen" if screening else "Start run")
    assert f"{taken} already holds" in words(page.layout) and "overwrite" not in words(page.layout).lower()


@pytest.mark.parametrize(
    ("columns", "by_way_of", "left"),
    [
        ({"site": [1, 2, 3]}, None, {"confounders": ["site"], "categorical": "site", "reference": "site=3"}),
        ({"SITE": [1, 2, 4]}, None, {"confounders": ["site"], "categorical": "site", "reference": ""}),
        ({"arm": [1, 2, 3]}, None, {"confounders": [], "categorical": "", "reference": ""}),
        ({"arm": [1, 2, 3]}, "absent.csv", {"confounders": [], "categorical": "", "reference": ""}),
    ],
)
def test_a_choice_does_not_outlive_its_table(tmp_path, columns, by_way_of, left):
    rows = pd.DataFrame({"subject": range(12), "image": "none.nii", "age": [n**2 for n in range(12)]})
    rows.assign(site=[1, 2, 3] * 4, sex=["F", "M"] * 6).to_csv(tmp_path / "a.csv", index=False)
    rows.assign(**{name: values * 4 for name, values in columns.items()}).to_csv(tmp_path / "b.csv", index=False)
    page = open_page(tmp_path)
    form = page.view("Data").form
    form.set(exposure=["age"], confounders=["site"], categorical="site", reference="site=3,sex=M")
    for name in filter(None, ["a.csv", by_way_of, "b.csv"]):
        form.set(table=str(tmp_path / name))
        page.session.jobs.drain()
    assert {name: form.entries[name] for name in left} == left
    assert "sex=M" in words(page.layout).partition("not in this table")[2]
    form.set(reference="typo=1")
    page.session.jobs.drain()
    assert form.entries["reference"] == "typo=1" and "typo" in words(form.layout)


def test_live_gives_a_verdicts_advice_once_the_run_has_ended(workspace, phantom):
    registry = Registry()
    run = registry.start(
        phantom.replace(chains=1, warmup=0, draws=10**6), workspace / "new" / "lone", Scope((workspace,)), 200
    )
    try:
        while run.snapshot().progress.iteration < 60:
            time.sleep(0.02)
        page = open_page(workspace, view="Live", registry=registry)
        assert "not drift" in words(page.layout) and "Run two or more chains" not in words(page.layout)
    finally:
        run.source.stop()
        run.source.join()
    page.session.refresh()
    page.session.jobs.drain()
    assert "Run two or more chains" in words(page.layout)
    assert "relied on" not in words(page.layout) and "too narrow" not in words(page.layout)
