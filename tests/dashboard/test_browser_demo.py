"""The demo from the first click to the last view, and the user's own real maps."""

import re

import pytest

expect = pytest.importorskip("playwright.sync_api").expect
pytestmark = pytest.mark.browser

ITERATION = re.compile(r"Iteration (\d+) of")


def iteration(tab):
    return int(ITERATION.search(tab.text(ITERATION).inner_text())[1])


def await_progress(tab):
    before = iteration(tab)
    expect(tab.text(ITERATION)).not_to_contain_text(f"Iteration {before} of")
    assert iteration(tab) > before


def walk_through_results(tab, n_regions, found):
    """Every view of a result draws something."""
    tab.go("Brain")
    assert len(tab.data("brain-anatomy", "image")) == 3
    assert (max(map(max, tab.data("brain-0-overlay", "image"))) > 0) == found
    expect(tab.page.get_by_role("status")).to_contain_text("are associated with age at" if found else "No evidence")
    expect(tab.fact("PIP")).to_have_text(re.compile(r"[01]\.\d{3}"))
    tab.go("Convergence")
    assert len(tab.data("focus-trace", "y")) == len(tab.data("autocorrelation", "y")) == 4
    expect(tab.rows("Mixing").first).to_contain_text("Residual norm")
    tab.go("Regions")
    assert tab.rows("Regions").first.inner_text() and tab.rows("Regions").count() in n_regions
    assert tab.data("region-histograms", "top")
    tab.go("Clusters")
    expect(tab.text(re.compile(r"^\d+ clusters?"))).to_be_visible()
    tab.go("Checks")
    expect(tab.text("ρ =")).to_be_visible()
    tab.go("Compare")
    expect(tab.text("Choose from 2 to 4 runs")).to_be_visible()
    tab.go("Runs")
    expect(tab.fact("Subjects")).to_contain_text("0 dropped")


def test_the_demo_can_be_watched_steered_and_found_again(open_tab):
    tab = open_tab(view="Data")
    tab.button("Run demo").click()
    expect(tab.text("Provisional")).to_be_visible()
    expect(tab.text("paced")).to_be_visible()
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
    expect(tab.badge("Paused")).to_be_visible()
    paused_at = iteration(tab)
    tab.page.reload()
    expect(tab.badge("Paused")).to_be_visible()
    assert iteration(tab) == paused_at

    # Another tab finds the run with no hint, and it goes on when the first is closed.
    tab.context.close()
    tab = open_tab()
    tab.button("Resume").click()
    await_progress(tab)
    expect(tab.badge("Sampling")).to_be_visible()
    tab.button("Stop").click()
    expect(tab.badge("Stopped")).to_be_visible()
    assert paused_at < iteration(tab) < 2000
    expect(tab.badge("Partial")).to_be_visible()

    walk_through_results(tab, n_regions=range(110, 117), found=True)
    expect(tab.button("Resume run")).to_be_visible()


def test_real_maps_go_from_a_table_to_every_view(open_tab, real_data):
    tab = open_tab(view="Data")
    tab.type("Table", real_data / "wager2008" / "covariates.csv")
    tab.field("Exposure").select_option(label="Y_Reappraisal_Success")
    expect(tab.text("Intersection mask")).to_be_visible()
    expect(tab.rows("Subjects")).to_have_count(30)
    expect(tab.rows("Subjects").first).to_contain_text("con_00810001")
    expect(tab.text("--exposure Y_Reappraisal_Success --out")).to_be_visible()
    tab.button("Start run").click()
    expect(tab.text("Y_Reappraisal_Success · collapsed · 30 subjects")).to_be_visible()
    expect(tab.badge("Finished")).to_be_visible()
    assert tab.data("live-histograms", "top")
    walk_through_results(tab, n_regions=range(117, 200), found=False)


def test_one_of_the_papers_flat_designs_is_simulated_fitted_and_scored(open_tab):
    tab = open_tab(view="Data")
    tab.field("Fit with").select_option(label="MUA (voxelwise least squares)")
    tab.type("Subjects", 200)
    tab.type("Size", 30)
    tab.button("Simulate and fit").click()
    expect(tab.text("pattern-1-mua")).to_be_visible()
    expect(tab.fact("True effect")).to_be_visible()
    assert len(tab.data("brain-anatomy", "image")) == 1
    tab.go("Convergence")
    expect(tab.text("MUA draws no samples")).to_be_visible()
    tab.go("Checks")
    expect(tab.rows("By rule")).to_contain_text(["fdr"])
