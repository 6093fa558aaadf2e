"""Every word and file follows the run, the question, the rule and the level that are shown."""

import io
import json
import re
import zipfile
from dataclasses import replace
from pathlib import Path
from urllib.parse import parse_qsl

import numpy as np
import pandas as pd
import pytest
from dashboard.test_page import go, open_page, press, words
from engine.cohorts import of_images

import sbios_app
from sbios_app.figures.layers import Layer
from sbios_app.report.page import render_report
from sbios_app.state import exports, link
from sbios_app.wording import parse_number
from sbios_engine import InputError, SbiosError, compare, fit, open_run, sensitivity
from sbios_engine.scope import ANYWHERE
from sbios_engine.studies import checks

N, SHAPE = 48, (10, 6, 2)
QUICK = {"method": "mua", "workers": 1}


@pytest.fixture(scope="module")
def cohort():
    """age raises one end and lowers a corner; sex lowers the other end; site C raises the middle."""
    rng = np.random.default_rng(0)
    age, sex, site = rng.normal(size=N), rng.integers(2, size=N), np.array(["A", "B", "C"])[np.arange(N) % 3]
    images = 20 + rng.normal(size=(N, *SHAPE))
    images[:, :3] += age[:, None, None, None]
    images[:, 8:, :2] -= 2 * age[:, None, None, None]
    images[:, 7:] -= 2 * sex[:, None, None, None]
    images[site == "C", 4:6] += 3
    return of_images(images, age=age, sex=sex, site=site, person=np.arange(N) // 2)


@pytest.fixture(scope="module")
def root(cohort, tmp_path_factory):
    folder = tmp_path_factory.mktemp("shown").resolve()
    models = {
        "two": {"exposure": "age,sex"},
        "sex": {"exposure": "sex", "confounders": "age", "alpha": 0.2},
        "site": {"exposure": "site,age"},
        "visits": {"exposure": "age", "groups": "person", "confounders": "global", "exclude": "sub-3"},
    }
    for name, model in models.items():
        fit(cohort.frame(), atlas=cohort.atlas, out=folder / name, **QUICK | model)
    return folder


def choose(page, **choices):
    page.session.choose(**choices)
    page.session.jobs.drain()
    return page.session.result


def rows(table):
    content = json.loads(table.content)
    return pd.DataFrame([row["cells"] for row in content["rows"]], columns=[one["title"] for one in content["columns"]])


def test_no_view_fetches_a_result_of_its_own():
    """The run bar tells how the chains are going, whatever is shown."""
    views = [path for path in (Path(sbios_app.__file__).parent / "views").glob("*.py") if path.stem != "run_bar"]
    assert [path.name for path in views if re.search(r"snapshot(\(\))?\.result|open_run", path.read_text())] == []


def test_checks_are_of_the_exposure_and_the_rule_in_view(root):
    sensitivity(root / "two", workers=1)
    page = open_page(root, run=root / "two", view="Checks")
    table = page.view("Checks")._cards[1]._table
    for exposure in ("age", "sex"):
        shown = choose(page, exposure=exposure)
        assert f"Sensitivity of {exposure}, under the fdr rule at α = 0.05" in words(page.layout)
        leading = rows(table).iloc[0]
        assert leading["Region"] == shown.model.space.region_names[shown.clearest_regions[0]]
        assert leading["Verdict"] == "holds" and "The finding holds" in words(page.layout)
    choose(page, alpha=0.01)
    assert rows(table).empty and "It has been run under the fdr rule at α = 0.05" in json.loads(table.content)["empty"]
    assert "The finding holds" not in words(page.layout)


def test_everything_has_every_exposure_and_the_checks(root):
    sensitivity(root / "site", workers=1)
    page = open_page(root, run=root / "site", view="Runs")
    shown = choose(page, alpha=0.001)
    name, content = exports.everything(shown, shown.folder, ANYWHERE)
    files = zipfile.ZipFile(io.BytesIO(content))
    assert shown.joint and name == "site_fdr-0.001_results.zip"
    wanted = open_run(root / "site").using("age", alpha=0.001)
    assert pd.read_csv(files.open("exposures/3_age/clusters.tsv"), sep="\t")["size"].sum() == wanted.selected.sum()
    assert {"joint/1_site/F.nii.gz", "sensitivity.tsv", "exposures/3_age/sensitivity_findings.tsv"} < set(
        files.namelist()
    )
    about, report = (files.read(name).decode() for name in ("about.txt", "report.html"))
    assert wanted.finding in about and "Sensitivity of age, under the fdr rule at α = 0.05" in about
    assert "Results for age" in report and "sbios report DIR --alpha 0.001" in report


def test_a_download_waits_for_the_level_that_was_just_typed(root, monkeypatch):
    page, files = open_page(root, run=root / "two", view="Clusters"), {}
    monkeypatch.setattr(type(page._footer), "download", lambda _, name, data: files.update({name: data}))
    page.session.choose(alpha=1e-6)
    press(page, "Download")
    table = pd.read_csv(io.BytesIO(files["two_age_fdr-1e-06_clusters.tsv"]), sep="\t")
    assert table["size"].sum() == open_run(root / "two").using(alpha=1e-6).selected.sum()


def test_a_typed_maximum_stays_with_its_exposure(root):
    page = open_page(root, run=root / "two", view="Brain")
    layers = Layer("t", "t", level=3, limit=9), Layer("effect", "effect", level=0.5, limit=0.01, sign="negative")
    for leave in (lambda: choose(page, exposure="sex"), lambda: page.session.open(root / "sex")):
        page.session.display = replace(page.session.display, layers=layers)
        choose(page, alpha=0.01)
        assert page.session.display.layers == layers
        leave()
        assert page.session.display.layers == (Layer("t", "t", level=3), Layer("effect", "effect", sign="negative"))


def test_the_level_that_decides_the_finding_is_in_sight_under_the_pip_rule(workspace, runs):
    page = open_page(workspace, run=runs["sampled"], view="Convergence")
    assert "α" not in choose(page, select="pip").finding
    assert choose(page, alpha=0.0005).finding.endswith("(whole-brain p ≤ 0.001, α = 0.0005).")
    boxes = {part.label: part.value for part in page.layout.select() if hasattr(part, "placeholder") and part.visible}
    assert (boxes["α"], boxes["PIP >"]) == ("0.0005", "0.95")


def test_the_highlighted_cluster_is_the_one_whose_peaks_are_listed(root):
    page = open_page(root, run=root / "two", view="Clusters")
    view, cursor = page.view("Clusters"), page.session.cursor

    def agrees(cluster):
        page.session.jobs.drain()
        peak = page.session.result.peaks().query("cluster == @cluster").iloc[0]
        listed = rows(view._peaks).iloc[0]
        titled = f"Cluster {cluster}:" in words(page.layout)
        return titled and view._table.chosen == cluster and list(listed[["x", "y"]]) == list(peak[["x", "y"]])

    clusters = page.session.result.clusters()
    for number in (1, 2):
        cursor.move_to_row(clusters.iloc[number - 1])
        assert agrees(number)
    cursor.move_to(cursor.scene.voxel_of(int(np.flatnonzero(~page.session.result.selected)[0])))
    assert agrees(2)
    choose(page, exposure="sex")
    assert agrees(view._table.chosen)


def test_a_refit_keeps_the_saved_level(root):
    page = open_page(root, run=root / "sex", view="Subjects")
    choose(page, alpha=0.001, min_cluster_size=5)
    page.view("Subjects")._tick("sub-1", "Exclude", True)
    press(page, "Refit without 1 subject")
    settings = page.session.run.source.wait().settings
    assert (settings.alpha, settings.min_cluster_size, settings.exclude) == (0.2, 1, ("sub-1",))


def test_compare_finds_the_shared_exposure_lists_what_differs_and_survives_a_reload(root):
    page = open_page(root, run=root / "two", view="Compare")
    for name in ("two", "sex"):
        page.view("Compare").add(root / name)
    page.session.jobs.drain()
    text = words(page.layout)
    assert "two: sex" in text and "Alpha: 0.05 | 0.2" in text and "Confounders: none | age" in text
    assert "different levels" in text and "Method:" not in text
    page.view("Compare")._alpha.value = "0.01"
    page.view("Compare")._exposure.value = "age"
    again = open_page(root)
    again.restore(dict(parse_qsl(link.query_of(page.session)[1:])))
    again.session.jobs.drain()
    count = open_run(root / "two").using(alpha=0.01).selected.sum()
    text = words(again.layout)
    assert f"{count} selected by the fdr rule at α = 0.01" in text and "sex maps sex, and two maps age" in text
    assert "Alpha:" not in text
    differences = compare({name: root / name for name in ("two", "sex")}).differences().set_index("setting")
    assert list(differences.index) == ["exposure", "confounders", "atlas", "alpha"]


def test_a_stopped_permutation_test_says_so_and_the_report_gives_its_count(root):
    def stop(stage, done, total):
        if stage.startswith("Permuting") and done:
            raise SbiosError("Stopped.")

    with pytest.raises(SbiosError):
        checks.permutation_test(root / "sex", permutations=5000, report=stop, workers=1)
    page = open_page(root, run=root / "sex", view="Checks")
    card = page.view("Checks")._permutation
    kept = re.search(r"its permutations are kept: ([\d,]+) for sex", words(page.layout))[1]
    assert "Not run yet" not in card._table.content
    card._count.value = "20"
    press(page, "Run permutation test")
    page.session.run.tasks["permutation_test"]._thread.join()
    go(page, "Checks")
    assert f"by {kept} " in words(page.layout) and "was stopped" not in words(page.layout)
    command = f"sbios permutation-test DIR --permutations {kept.replace(',', '')}"
    assert command in render_report(page.session.result, root / "sex")


def test_with_groups_a_row_is_an_image(root):
    page = open_page(root, run=root / "visits", view="Subjects")
    page.view("Subjects")._tick("sub-1", "Exclude", True)
    assert "47 images in 24 groups" in words(page.view("Subjects").layout)
    assert page.view("Subjects")._refit.label == "Refit without 1 image"
    report = render_report(page.session.result, root / "visits")
    assert "Images dropped: 1" in report and "leaves out 1 image" in report and "in every image" in report


def test_the_forest_gives_no_mean_that_the_model_holds_fixed(root, monkeypatch):
    drawn = []
    monkeypatch.setattr("sbios_app.widgets.value_charts.forest", lambda means, *_: drawn.append(list(means["name"])))
    for name in ("two", "visits"):
        open_page(root, run=root / name, view="Regions")
    assert ["Whole mask" in names for names in drawn] == [True, False]


@pytest.mark.parametrize(("typed", "value"), [("1,000", 1000), ("12,345.5", 12345.5)])
def test_a_typed_number_may_have_commas(typed, value):
    assert parse_number(typed, whole=value == 1000) == value
    with pytest.raises(InputError):
        parse_number(f"{typed},1")
