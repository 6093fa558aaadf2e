"""Questions, joint tests and the subjects' plots, on the page without a browser."""

import json
import shutil
import threading

import holoviews as hv
import numpy as np
import pandas as pd
import pytest
from dashboard.test_page import go, open_page, words
from engine.cohorts import of_images, shared_noise

from sbios_app.state.answers import settings_to_refit
from sbios_app.state.catalogue import catalogue
from sbios_app.state.form import other_terms
from sbios_app.state.plan import plan_table
from sbios_app.state.readout import read_voxel
from sbios_app.state.registry import Registry
from sbios_app.widgets.table import TableWidget
from sbios_engine import Settings, fit, open_run, start
from sbios_engine.run.build import Builder
from sbios_engine.scope import ANYWHERE

SHAPE, N = (8, 8, 4), 48
BLOB = np.pad(np.ones((4, 4, 2)), [(0, 4), (0, 4), (0, 2)])
MODEL = {"exposure": "site", "confounders": "age*sex", "noise_model": "plain", "workers": 1}


@pytest.fixture(scope="module")
def cohort():
    rng = np.random.default_rng(0)
    age, site, sex = rng.normal(40, 8, N), np.array(["A", "B", "C"])[np.arange(N) % 3], rng.choice(["F", "M"], N)
    images = 10 + shared_noise(N, SHAPE, 2) + np.multiply.outer(4.0 * (site == "C"), BLOB)
    return of_images(images, age=age, site=site, sex=sex)


@pytest.fixture(scope="module")
def root(cohort, tmp_path_factory):
    folder = tmp_path_factory.mktemp("asking").resolve()
    sampling = {"warmup": 10, "draws": 10, "chains": 2}
    fit(cohort.frame(), atlas=cohort.atlas, out=folder / "sampled", **MODEL | sampling)
    fit(cohort.frame(), atlas=cohort.atlas, out=folder / "plain", method="mua", **MODEL)
    return folder


def settle(page):
    """Until all that was asked for has ended, and is drawn."""
    session = page.session
    while True:
        session.jobs.drain()
        page.asking._list()
        session.jobs.drain()
        going = [run.handle for run in session.registry.known() if run.handle]
        for handle in filter(None, going):
            handle.join()
        if not going and not any(task.running for task in session.registry.queues.values()):
            break
    page.asking._list()
    go(page, session.view)


def parts(plot):
    """The elements of the figure that a chart was last sent, by their type."""
    return {type(element): element for element in plot._pipe.data}


def test_a_factor_leads_with_its_joint_test_and_its_chains_stay_in_reach(root):
    page = open_page(root, run=root / "sampled", view="Brain")
    assert page.session.result.joint and "The images differ by site at" in words(page.layout)
    assert "MUA F, q" in words(page.layout) and "No sampling needed" not in words(page.layout)
    page.session.choose(select="fdr")
    for view in ("Live", "Convergence", "Regions", "Clusters", "Subjects", "Checks", "Runs"):
        go(page, view)
        assert page.session.problem == "" and 'role="alert"' not in words(page.layout)
        assert page.session.result.exposure_name == ("site" if view in ("Regions", "Clusters", "Runs") else "site[B]")
    (table,) = page.view("Regions").layout.select(TableWidget)
    assert '"Selected"' in table.content and '"n +"' not in table.content
    page.session.choose(exposure="site[C]")
    go(page, "Brain")
    assert page.session.result.settings.rule == "calibrated" and "Cohen's d" in words(page.layout)


def test_the_crosshair_reads_a_joint_tests_own_f(cohort, root):
    stats = pytest.importorskip("statsmodels.formula.api")
    result = open_run(root / "plain").using(exposure="site")
    ols = stats.ols("y ~ site + age * sex", cohort.covariates.assign(y=cohort.at(result.model)[:, 0])).fit()
    shown = read_voxel(result, 0).facts["MUA F, q"].split(",")[0]
    assert float(shown) == pytest.approx(ols.f_test("site[T.B], site[T.C]").fvalue, rel=0.01)


def test_a_joint_tests_tables_give_its_f(root):
    page = open_page(root, run=root / "plain", view="Regions")
    result = page.session.result
    assert result.regions()["evidence"].sum() == pytest.approx(result.values("F")[result.selected].sum(), rel=1e-4)
    (regions,) = page.view("Regions").layout.select(TableWidget)
    assert '"Mean F"' in regions.content
    go(page, "Clusters")
    peaks = json.loads(page.view("Clusters")._peaks.content)
    column = [one["title"] for one in peaks["columns"]].index("F")
    assert peaks["rows"][0]["cells"][column] == pytest.approx(result.values("F").max(), rel=1e-4)


def test_the_box_keeps_its_question_only_beside_the_answer(root, tmp_path):
    run = shutil.copytree(root / "plain", tmp_path / "plain")
    page = open_page(tmp_path, run=run, view="Brain")
    page.asking.ask("age")
    settle(page)
    assert page.session.result.exposure_name == "age" and not page.asking.box.emptied
    page.session.open(run)
    assert page.asking.box.emptied


@pytest.fixture
def before_the_basis(monkeypatch):
    """Two events: a fit has got there, and it may go on."""
    reached, released, with_basis = threading.Event(), threading.Event(), Builder.with_basis

    def held(builder, built):
        reached.set()
        released.wait(60)
        return with_basis(builder, built)

    monkeypatch.setattr(Builder, "with_basis", held)
    return reached, released


def test_a_run_shows_its_finding_in_every_view_before_it_samples(cohort, root, before_the_basis):
    (reached, released), registry = before_the_basis, Registry()
    handle = start(cohort.frame(), atlas=cohort.atlas, out=root / "early", **MODEL, warmup=10, draws=10)
    registry.adopt(handle, ANYWHERE)
    assert reached.wait(60)
    page, said = open_page(root, run=root / "early", view="Live", registry=registry), {}
    page.session.choose(alpha=0.01)
    for view in ("Live", "Brain", "Regions", "Clusters", "Subjects", "Checks", "Convergence", "Runs"):
        go(page, view)
        said[view] = words(page.layout)
        assert not page.session.problem
    released.set()
    assert all("(whole-brain p = " in text and "No sampling needed" not in text for text in said.values())
    assert "images differ by site" in said["Brain"] and "Not yet sampled" in said["Brain"]
    waiting = [view for view, text in said.items() if "This appears as soon as sampling begins" in text]
    assert waiting == ["Live", "Subjects", "Checks", "Convergence"]
    settle(page)
    assert page.session.result.saved.sampled and page.session.result.settings.alpha == 0.01


def test_an_answer_shows_before_it_samples_and_a_reload_finds_it(root, before_the_basis):
    reached, released = before_the_basis
    registry = Registry()
    page = open_page(root, run=root / "sampled", view="Live", registry=registry)
    assert "age at sex=M" in dict(page.asking.box.offers)["Slopes by group"]
    page.session.choose(alpha=0.01)
    page.asking.ask("site[C] - site[B] > 0")
    page.session.jobs.drain()
    assert reached.wait(60) and page.session.view == "Brain"
    again = open_page(root, run=page.session.run.folder, view="Brain", registry=registry)
    early = words(again.layout)
    released.set()
    assert "one-sided" in early and "Not yet sampled" in early and "No sampling needed" not in early
    settle(page)
    result = page.session.result
    assert result.sampled and not result.partial and result.settings.alpha == 0.01
    assert result.image("selected").get_fdata()[BLOB > 0].mean() > 0.9
    page.asking.menu.value = str(root / "sampled")
    page.session.jobs.drain()
    assert page.session.result.exposure_name == "site"


def test_pairs_are_all_selected_and_only_the_one_in_sight_is_sampled(root):
    page = open_page(root, run=root / "sampled", view="Brain")
    page.asking.ask("pairs(site)")
    settle(page)
    settle(page)
    pairs = {title: folder for title, folder in page.asking.menu.options.items() if title.startswith("Pair")}
    answers = [open_run(folder) for folder in pairs.values()]
    assert [answer.sampled for answer in answers] == [True, False, False]
    assert list(pairs) == [f"Pair {one.exposure_name} · {one.selected.sum()} selected" for one in answers]
    assert [bool(answer.selected.any()) for answer in answers] == [False, True, True]

    listed = catalogue(page.session.launch, [root / "sampled"])
    assert listed.loc[str(answers[1].folder), "exposure"] == "site[A] - site[C]"
    refit = settings_to_refit(answers[1].folder, answers[1].settings, ANYWHERE)
    assert refit.offers.sampled and refit.ask == ("pairs(site)",)


def test_a_bad_question_is_refused_beside_the_box(root):
    page = open_page(root, run=root / "plain", view="Brain")
    page.asking.ask("<b>height</b>")
    page.session.jobs.drain()
    assert "height" in words(page.asking.message) and "<b>" not in page.asking.message.html
    assert page.session.run.folder == root / "plain" and not page.asking.box.busy
    page.asking.ask("")
    assert words(page.asking.message) == ""


def test_the_plots_are_the_regression_of_the_subjects_own_values(cohort, root):
    stats = pytest.importorskip("statsmodels.formula.api")
    page = open_page(root, run=root / "plain", view="Brain")
    page.asking.ask("age:sex")
    settle(page)
    session = page.session
    y, table = cohort.at(session.result.model), cohort.covariates
    ols = stats.ols("y ~ site + age * sex", table.assign(y=y[:, session.cursor.position])).fit()
    drawn = parts(page.view("Brain")._inspector._subjects._chart)
    assert np.allclose(drawn[hv.Points]["x"], table["age"])
    for sex, line in zip("FM", drawn[hv.Contours].data, strict=True):
        assert line["y"][0] == pytest.approx(ols.predict(table.assign(sex=sex, age=line["x"][0])).mean(), rel=1e-4)

    go(page, "Regions")
    forest = parts(page.view("Regions")._forest)
    whole = stats.ols("y ~ site + age * sex", table.assign(y=y.mean(axis=1))).fit()
    assert forest[hv.Points]["x"][-1] == pytest.approx(whole.params["age:sex[T.M]"], rel=1e-3)
    plot = page.view("Regions")._subjects
    plot._along.value = "site"
    session.jobs.drain()
    assert plot._chart._pipe.data.opts.get().kwargs["xticks"] == [(0, "A"), (1, "B"), (2, "C")]


def test_the_form_offers_global_and_splines_unless_a_column_has_the_name(tmp_path):
    table = pd.DataFrame(
        {"subject": list("abcd"), "image": list("abcd"), "Âge (ans)": [1, 2, 3, 5], "sex": list("FMFM")}
    )
    for extra, expected in (
        ({}, ["global", "spline(`Âge (ans)`)"]),
        ({"Global": list("xyxy")}, ["spline(`Âge (ans)`)"]),
    ):
        table.assign(**extra).to_csv(tmp_path / "t.csv", index=False)
        assert list(other_terms(plan_table(Settings(table=tmp_path / "t.csv"), ANYWHERE).columns)) == expected
