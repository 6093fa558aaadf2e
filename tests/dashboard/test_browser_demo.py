"""The demo from the first click to the last view, and the user's own real maps."""

import re

import pytest
from dashboard.test_page import go, open_page, words

from sbios_engine import simulate_cohort

expect = pytest.importorskip("playwright.sync_api").expect
pytestmark = pytest.mark.browser

ITERATION = re.compile(r"Iteration (\d+) of")


def iteration(tab):
    return int(ITERATION.search(tab.text(ITERATION).inner_text())[1])


def await_progress(tab):
    before = iteration(tab)
    expect(tab.text(ITERATION)).not_to_contain_text(f"Iteration {before} of")
    assert iteration(tab) > before


def see_maps(tab, found):
    """The views whose pictures are empty when nothing is selected."""
    tab.go("Brain")
    assert len(tab.data("brain-anatomy", "image")) == 3
    assert (max(map(max, tab.data("brain-0-overlay", "image"))) > 0) == found
    expect(tab.page.locator(".finding")).to_contain_text("are associated with age at" if found else "No evidence")
    expect(tab.fact("PIP")).to_have_text(re.compile(r"[01]\.\d{3}"))
    tab.go("Clusters")
    tab.text(re.compile(r"^\d+ clusters?")).wait_for()


def test_the_demo_can_be_watched_steered_and_found_again(open_tab, workspace):
    # The demo takes the cohort that it finds. The check of the built wheel runs it at full size.
    simulate_cohort("demo", out=workspace / "simulated" / "demo", subjects=150, size=5)
    tab = open_tab(view="Data")
    tab.button("Run demo").dblclick()
    tab.text("Provisional").wait_for()
    tab.text("paced").wait_for()
    await_progress(tab)
    for source, column in (("live-0-overlay", "image"), ("live-trace", "y"), ("live-histograms", "top")):
        tab.await_change(source, column)

    # The crosshair and the zoom outlast updates.
    tab.page.keyboard.press("+")
    tab.page.keyboard.press("PageUp")
    tab.page.wait_for_function("Bokeh.documents[0].get_model_by_name('live-anatomy').data.dw[2] < 100")
    tab.await_change("live-trace", "y")
    view = tab.data("live-anatomy", "dw"), tab.data("live-labels", "text")
    tab.await_change("live-trace", "y")
    assert (tab.data("live-anatomy", "dw"), tab.data("live-labels", "text")) == view

    tab.button("Pause").click()
    tab.badge("Paused").wait_for()
    paused_at = iteration(tab)

    # Another tab finds the run with no hint, and it goes on when the first is closed.
    tab.context.close()
    tab = open_tab()
    tab.badge("Paused").wait_for()
    assert iteration(tab) == paused_at
    tab.button("Resume").click()
    await_progress(tab)
    tab.badge("Sampling").wait_for()
    tab.button("Stop").click()
    tab.badge("Stopped").wait_for()
    assert paused_at < iteration(tab) < 2000
    tab.badge("Partial").wait_for()

    see_maps(tab, found=True)
    tab.go("Convergence")
    assert len(tab.data("focus-trace", "y")) == len(tab.data("autocorrelation", "y")) == 4
    expect(tab.rows("Mixing").first).to_contain_text("Residual norm")
    tab.go("Regions")
    assert tab.data("region-histograms", "top") and tab.rows("Regions").count() in range(105, 117)
    tab.go("Runs")
    expect(tab.fact("Subjects")).to_contain_text("0 dropped")
    expect(tab.button("Resume run")).to_be_visible()
    assert [folder.name for folder in workspace.glob("demo*")] == ["demo"]


def test_real_maps_go_from_a_table_to_every_view(open_tab, real_data, workspace):
    tab = open_tab(view="Data")
    tab.type("Table", real_data / "wager2008" / "covariates.csv")
    tab.field("Exposure").select_option(label="Y_Reappraisal_Success")
    tab.text("Intersection mask").wait_for()
    expect(tab.rows("Subjects")).to_have_count(30)
    expect(tab.rows("Subjects").first).to_contain_text("con_00810001")
    tab.text("--exposure Y_Reappraisal_Success --out").wait_for()
    tab.button("Advanced settings").click()
    tab.button("Kernel").click()
    tab.type("Block size", 200)
    tab.button("Sampler").click()
    tab.type("Warm-up", 20)
    tab.type("Draws", 40)
    tab.button("Start run").click()
    tab.text("Y_Reappraisal_Success · collapsed · 30 subjects").wait_for()
    tab.badge("Finished").wait_for()
    assert tab.data("live-histograms", "top")
    see_maps(tab, found=False)

    # The demo has shown that a browser draws the rest, and a page without one is much quicker.
    page = open_page(workspace, run=workspace / "Y_Reappraisal_Success-collapsed")
    assert len(page.session.result.regions()) in range(117, 200)
    for view in ("Convergence", "Regions", "Compare", "Runs", "Checks"):
        go(page, view)
        assert page.session.problem == "" and 'role="alert"' not in words(page.layout)
    assert "ρ =" in words(page.layout)


def test_one_of_the_papers_flat_designs_is_simulated_fitted_and_scored(open_tab):
    tab = open_tab(view="Data")
    tab.field("Fit with").select_option(label="MUA (voxelwise least squares)")
    tab.type("Subjects", 200)
    tab.type("Size", 30)
    tab.button("Simulate and fit").click()
    tab.text("pattern-1-mua").wait_for()
    expect(tab.fact("True effect")).to_be_visible()
    assert len(tab.data("brain-anatomy", "image")) == 1
    tab.go("Convergence")
    tab.text("MUA draws no samples").wait_for()
    tab.go("Checks")
    expect(tab.rows("By rule")).to_contain_text(["fdr"])
