"""The answer, the figure for a paper, the viewer's controls and the subjects, in the browser."""

import gzip
import io
import re

import nibabel as nib
import numpy as np
import pytest
from dashboard.phantom import LEFT_MM, PARTLY_SEEN, REGIONS, RIGHT_MM
from matplotlib.image import imread

from sbios_app.figures.palettes import ramp
from sbios_engine import open_run

expect = pytest.importorskip("playwright.sync_api").expect
pytestmark = pytest.mark.browser


def await_tiles(tab, count):
    tab.page.wait_for_function(f"Bokeh.documents[0].get_model_by_name('brain-anatomy')?.data.x.length === {count}")


def test_the_display_is_steered_kept_over_a_reload_and_saved_as_a_figure(open_tab, runs, phantom):
    tab = open_tab(run=runs["sampled"], view="Brain")
    expect(tab.page.get_by_role("status")).to_contain_text(REGIONS[1])
    expect(tab.text("Other users of this machine can open this page")).to_be_visible()
    tab.type("Threshold", 95)
    expect(tab.page.get_by_role("alert")).to_contain_text("PIP runs from 0 to 1")
    tab.page.get_by_role("slider").first.press("ArrowRight")
    expect(tab.text("where PIP > 0.51")).to_be_visible()
    tab.type("x, mm", "{}, {}, {}".format(*RIGHT_MM))
    expect(tab.field("z, mm")).to_have_value(str(RIGHT_MM[2]))
    tab.text("Radiological").click()
    tab.menu("Second only")
    expect(tab.text("where PIP")).to_have_count(0)
    tab.menu("Positive only")
    tab.menu("red-yellow")
    tab.type("Overlay", phantom.truth)
    assert tab.data("brain-0-marks", "x0")
    tab.type("Underlay", phantom.table)
    expect(tab.page.get_by_role("alert")).to_contain_text("subjects.csv")
    tab.type("Underlay", phantom.atlas)
    tab.menu("Glass brain")
    assert tab.data("brain-lines", "x0")
    tab.menu("Axial mosaic")
    tab.page.get_by_placeholder("Slices, mm").fill("0, 5")
    tab.page.keyboard.press("Enter")
    await_tiles(tab, 2)
    tab.type("Smallest cluster", 30)
    tab.field("α").fill("0.01")
    tab.page.keyboard.press("Enter")
    tab.page.wait_for_url(re.compile("alpha=0.01"))

    tab.page.reload()
    wanted = open_run(runs["sampled"]).using(alpha=0.01, min_cluster_size=30)
    expect(tab.text(f"the {wanted.selected.sum()} selected voxels · positive values only")).to_be_visible()
    await_tiles(tab, 2)
    assert tab.data("brain-labels", "text") == ["R", "z = 0", "L", "R", "z = 5", "L"]
    expect(tab.field("x, mm")).to_have_value(str(RIGHT_MM[0]))
    expect(tab.field("Smallest cluster")).to_have_value("30")
    tab.menu("PNG, 150 dpi")
    tab.menu("On black")
    name, content = tab.download("Save figure")
    picture = imread(io.BytesIO(content))
    assert (name, picture.shape[1], picture[0, 0, 0]) == ("sampled_calibrated-0.01-size30_figure.png", 1500, 0)
    warm = np.argwhere((picture[:-130, :, 0] == 1) & (picture[:-130, :, 2] == 0))
    assert ramp("red-yellow")[0] == "#ff0000" and (warm[:, 1] % 750).mean() > 375, "the left effect is on the right"
    tab.button("Caption").click()
    expect(tab.text("radiological convention")).to_contain_text("atlas.nii.gz")
    tab.go("Runs")
    expect(tab.button("Map")).to_be_visible()
    tab.menu("Selected effect")
    saved = nib.Nifti1Image.from_bytes(gzip.decompress(tab.download("Map")[1]))
    np.testing.assert_array_equal(saved.get_fdata(), wanted.image("effect_selected").get_fdata())


def test_a_link_that_makes_no_sense_falls_back_and_says_so(open_tab, runs):
    tab = open_tab(run=runs["sampled"], view="Brain", alpha="7", at="x", display="{", zoom="9")
    expect(tab.page.get_by_role("alert")).to_contain_text("saved rule")
    expect(tab.field("y, mm")).to_have_value(str(LEFT_MM[1]))


def test_a_clusters_peaks_then_the_subjects_and_a_refit_without_one(open_tab, runs, workspace):
    tab = open_tab(run=runs["voxelwise"], view="Clusters")
    expect(tab.rows("Peaks").first).to_contain_text(REGIONS[1])
    expect(tab.rows("Cluster's regions").first).to_contain_text("100.0%")
    tab.go("Subjects")
    expect(tab.rows("Subjects' influence")).to_have_count(40)
    expect(tab.page.get_by_text("Loading Subjects…")).to_be_hidden()
    expect(tab.rows("Subjects' influence").filter(has_text=PARTLY_SEEN)).to_contain_text("71.4%")
    tab.rows("Subjects' influence").get_by_text("s5", exact=True).click()
    expect(tab.text("Subject s5")).to_be_visible()
    expect(tab.text("640 imputed values")).to_be_visible()
    tab.field("Exclude s7").check()
    tab.button("Refit without 1 subject").click()
    expect(tab.text("mua · 39 subjects")).to_be_visible()
    expect(tab.badge("Finished")).to_be_visible()
    assert open_run(workspace / "voxelwise-without-1").model.remarks.dropped_subjects == {"s7": "excluded by choice"}


def test_with_no_evidence_that_comes_first_and_the_calibrated_rule_is_offered(open_tab, phantom, workspace):
    from sbios_engine.run.launch import launch

    launch(phantom.replace(method="sbios0", permute=1, select="pip", pip_threshold=0.5), workspace / "shuffled").wait()
    tab = open_tab(run=workspace / "shuffled", view="Regions")
    expect(tab.page.get_by_role("status")).to_contain_text(re.compile("^No evidence.*may be false"))
    expect(tab.text("shuffled on purpose")).to_have_count(0)
    tab.page.get_by_role("button", name=re.compile(r"\d warnings")).click()
    expect(tab.text("shuffled on purpose")).to_be_visible()
    tab.button("Use the calibrated rule").click()
    expect(tab.page.get_by_role("status")).not_to_contain_text("may be false")


def test_the_crosshair_follows_a_click_before_the_server_does(open_tab, runs):
    tab = open_tab(run=runs["sampled"], view="Brain")
    x, y, width, height = (tab.data("brain-anatomy", column)[2] for column in ("x", "y", "dw", "dh"))
    before, shown = tab.data("brain-crosshair", "x0"), tab.field("y, mm").input_value()
    tab.page.evaluate(
        """() => {
            window.drawn = []
            const source = Bokeh.documents[0].get_model_by_name("brain-crosshair")
            source.properties.data.change.connect(() => window.drawn.push([...source.data.x0]))
        }"""
    )
    tab.page.mouse.click(*tab.pixel("brain-0", x + 0.31 * width, y + 0.23 * height))
    tab.page.wait_for_function("window.drawn.length > 1")
    own, servers = tab.page.evaluate("window.drawn")[:2]
    assert own[:8] == before[:8] != servers[:8]  # only the server moves it in the other slices
    assert own[10] == pytest.approx(x + 0.31 * width, abs=0.01 * width)
    assert servers[10] == pytest.approx(own[10], abs=0.1 * width)
    expect(tab.field("y, mm")).not_to_have_value(shown)
