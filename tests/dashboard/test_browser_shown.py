"""In Chromium, a change of exposure, level, rule, question or run leaves no text or download behind."""

import io
import shutil

import pandas as pd
import pytest
from dashboard.phantom import EXPOSURE

from sbios_engine import ask, null_check, open_run
from sbios_engine.result.sentences import rule_name

expect = pytest.importorskip("playwright.sync_api").expect
pytestmark = pytest.mark.browser


def absent(tab, text):
    expect(tab.page.get_by_text(text).filter(visible=True)).to_have_count(0)


def test_nothing_is_left_behind(open_tab, runs, workspace):
    folder = shutil.copytree(runs["two"], workspace / "switched")
    run, answer = open_run(folder), ask(folder, "age > 0", sample=False, workers=1)
    null_check(folder, repeats=1, workers=1)
    tab = open_tab(run=folder, view="Brain", exposure="age")
    strict = {"alpha": 0.002}
    # Clusters is tried both in sight of a change, and on coming back into it.
    steps = [
        ("Brain", lambda: tab.menu(EXPOSURE), run),
        ("Checks", lambda: tab.type("α", 0.002), run.using(**strict)),
        ("Clusters", lambda: tab.menu("PIP above a threshold"), run.using(select="pip", **strict)),
        ("Clusters", lambda: tab.menu("age > 0 · 0 selected"), answer.using(**strict)),
    ]
    last = run.using("age")
    for view, change, wanted in steps:
        tab.go(view)
        if view == "Brain":
            tab.type("Maximum", 123, nth=1)
            expect(tab.text("−123")).to_be_visible()
            tab.button("Caption").click()
            expect(tab.page.get_by_role("note").filter(has_text=last.finding)).to_be_visible()
        if view == "Checks":
            expect(tab.rows("Null check").filter(has_text="%")).to_have_count(1)
        change()
        expect(tab.page.locator(".finding")).to_have_text(wanted.finding)
        for stale in (last.finding, "−123", "Slices lie on", "Passed: "):
            absent(tab, stale)
        if view == "Checks":
            expect(tab.text(f"Null check of {EXPOSURE}, under {rule_name(wanted.settings)}")).to_be_visible()
        tab.go("Clusters")
        expect(tab.text(wanted.rule_text)).to_be_visible()
        table = pd.read_csv(io.BytesIO(tab.download("Download")[1]), sep="\t")
        assert table["size"].tolist() == wanted.clusters()["size"].tolist()
        last = wanted

    tab.go("Runs")
    tab.rows("Runs").get_by_text("voxelwise", exact=True).click()
    other = open_run(runs["voxelwise"])
    expect(tab.page.locator(".finding")).to_have_text(other.finding)
    expect(tab.field("α")).to_have_value("0.05")
    absent(tab, "α = 0.002")
    name, content = tab.download("Cluster table")
    assert name == "voxelwise_clusters.tsv"
    assert pd.read_csv(io.BytesIO(content), sep="\t")["size"].sum() == other.selected.sum()
