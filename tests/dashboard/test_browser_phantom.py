"""What the browser shows, held against a phantom whose answer is known and whose names are markup."""

import gzip
import io
import re

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from dashboard.phantom import EXPOSURE, LEFT_EFFECT, LEFT_MM, MARKUP, PARTLY_SEEN, REGIONS, RIGHT_EFFECT, RIGHT_MM

from sbios_app.figures.palettes import SHADES
from sbios_engine.run.launch import launch

expect = pytest.importorskip("playwright.sync_api").expect
pytestmark = pytest.mark.browser

HAS_ORANGE_BAR = """() => [...Bokeh.index.all_views()].some((view) => {
    if (!view.model.left?.some?.((axis) => axis.axis_label === "Selected, %")) return false
    const {canvas, ctx} = view.canvas_view.primary
    const pixels = ctx.getImageData(0, 0, canvas.width || 1, canvas.height || 1).data
    return new Uint32Array(pixels.buffer).includes(0xff009fe6)
})"""


def shown(tab, name):
    return float(tab.fact(name).inner_text().replace("−", "-"))


def expect_at(tab, mm):
    for axis, value in zip("xyz", mm, strict=True):
        expect(tab.field(f"{axis}, mm")).to_have_value(str(value))


def go_to(tab, mm):
    expect(tab.fact("Effect")).to_be_visible()
    for axis, value in zip("xyz", mm, strict=True):
        tab.type(f"{axis}, mm", value)
    expect_at(tab, mm)


def saved_at(image, mm):
    index = nib.affines.apply_affine(np.linalg.inv(image.affine), mm).round().astype(int)
    return float(image.get_fdata()[tuple(index)])


def assert_names_stayed_text(tab):
    assert tab.page.locator("img").count() == 0 and tab.page.title() == "SBIOS"
    labels = tab.page.evaluate(
        """[...Bokeh.documents[0].all_models].filter((model) => model.type.endsWith("Axis"))
           .flatMap((axis) => [axis.axis_label ?? "", ...axis.major_label_overrides.values()])"""
    )
    assert not [label for label in labels if re.search(r"\$\$|\\[(\[]", label)]


def reddest_pixel(tab):
    """In the second map's axial slice, from a screenshot: where it is, and where the labels L and R are."""
    from PIL import Image

    x, y, width, height = (tab.data("brain-anatomy", column)[2] for column in ("x", "y", "dw", "dh"))
    (left, top), (right, bottom) = tab.pixel("brain-1", x, y + height), tab.pixel("brain-1", x + width, y)
    assert (right - left) / (bottom - top) == pytest.approx(40 / 42, rel=0.02)  # 20 × 2 mm by 14 × 3 mm
    pixels = np.asarray(Image.open(io.BytesIO(tab.page.screenshot())).convert("RGB"), dtype=int)
    tile = pixels[round(top) : round(bottom), round(left) : round(right)]
    rows, columns = np.nonzero(tile[..., 0] - tile[..., 2] > 60)
    sides = dict(zip(tab.data("brain-labels", "text")[6::2], tab.data("brain-labels", "x")[6::2], strict=True))
    return (left + columns.mean(), top + rows.mean()), {
        side: tab.pixel("brain-1", at, y)[0] for side, at in sides.items()
    }


def test_the_value_and_the_side_under_the_cursor(open_tab, runs):
    tab, saved = open_tab(run=runs["sampled"], view="Brain"), nib.load(runs["sampled"] / "effect.nii.gz")
    for radiological in (False, True):
        tab.page.locator(".check").filter(has_text="Radiological").locator("input").set_checked(radiological)
        go_to(tab, RIGHT_MM)
        expect(tab.fact("True effect")).to_have_text("−2.00")
        tab.text(REGIONS[2]).wait_for()
        assert shown(tab, "Effect") == pytest.approx(RIGHT_EFFECT, abs=0.5)

        # Click on the red blob as it is painted. It is the positive effect, which is in the left hemisphere.
        tab.page.locator(".stage").filter(visible=True).first.click(position={"x": 5, "y": 5})
        tab.page.keyboard.press("PageUp")
        expect(tab.field("z, mm")).to_have_value(str(LEFT_MM[2]))
        tab.page.wait_for_function(
            "Bokeh.documents[0].is_idle && new Promise((done) => requestAnimationFrame(() => done(true)))"
        )
        blob, sides = reddest_pixel(tab)
        assert abs(blob[0] - sides["L"]) < abs(blob[0] - sides["R"])
        assert (sides["L"] > sides["R"]) == radiological
        tab.page.mouse.click(*blob)
        expect_at(tab, LEFT_MM)
        tab.text(REGIONS[1]).wait_for()
        assert shown(tab, "Effect") == pytest.approx(saved_at(saved, LEFT_MM), abs=0.006)
        assert shown(tab, "Effect") == pytest.approx(LEFT_EFFECT, abs=0.7)
        tab.button("Draws").click()
        assert np.mean(tab.data("voxel-trace", "y")) == pytest.approx(shown(tab, "Effect"), abs=0.1)

    tab.page.mouse.move(*blob)
    tab.page.mouse.wheel(0, 120)
    expect(tab.field("z, mm")).to_have_value(str(LEFT_MM[2] - 5))
    tab.field("Outlines").select_option(label="All regions")
    assert tab.data("brain-outlines", "x0")
    tab.menu("Axial mosaic")
    labels = "Bokeh.documents[0].get_model_by_name('brain-labels').data.text"
    tab.page.wait_for_function(f"{labels}.filter((label) => label.startsWith('z = ')).length > 3")
    assert np.max(tab.data("brain-1-overlay", "image")) > 0.9 * SHADES


def test_more_maps_need_no_refit(open_tab, runs):
    tab = open_tab(run=runs["two"], view="Brain")
    go_to(tab, RIGHT_MM)
    go_to(tab, LEFT_MM)
    tab.type("Effect exceeds", 2)
    expect(tab.fact("Exceedance")).to_have_text("1.00")
    tab.type("Effect exceeds", 6)
    expect(tab.fact("Exceedance")).to_have_text("0")
    tab.type("% change between", "0,99")
    tab.text("must lie within the range").wait_for()
    tab.type("% change between", "0,1")
    tab.text("goes from 0 to 1").wait_for()
    assert shown(tab, "Percentage change") == pytest.approx(100 * LEFT_EFFECT / 109, abs=0.7)
    tab.field("Colour by").first.select_option(label="A subject's image")
    tab.text(f"Subject {PARTLY_SEEN}").wait_for()
    tab.text("640 imputed values").wait_for()
    assert tab.data("brain-0-marks", "x0")
    tab.page.locator(".slim select").first.select_option(label="age")
    tab.text("Effect: image units, per unit of age").wait_for()
    assert abs(shown(tab, "Effect")) < 0.1
    assert_names_stayed_text(tab)


def test_tables_move_the_crosshair_and_downloads_follow_the_rule(open_tab, runs):
    tab = open_tab(run=runs["sampled"], view="Regions")
    tab.page.get_by_placeholder("Search").fill("east")
    expect(tab.rows("Regions")).to_have_count(1)
    tab.rows("Regions").get_by_text(REGIONS[2]).click()
    expect(tab.rows("Regions").first).to_have_attribute("aria-selected", "true")
    assert f"x = {RIGHT_MM[0]}" in tab.data("regions-labels", "text")
    tab.go("Clusters")
    tab.rows("Clusters").filter(has_text=REGIONS[1]).first.click()
    tab.text(f"peak in {REGIONS[1]}").wait_for()
    tab.text("Descriptive only").wait_for()
    within_a_voxel = {f"x = −{step - LEFT_MM[0]}" for step in (-2, 0, 2)}  # the peak is that of the noisy t map
    assert within_a_voxel & set(tab.data("clusters-labels", "text"))

    tab.go("Runs")
    tab.page.locator(".bar select").filter(visible=True).first.select_option(label="PIP above a threshold")
    level = tab.page.locator(".bar input").first
    expect(level).to_have_value("0.95")
    level.fill("0.7")
    level.press("Enter")
    wanted = nib.load(runs["sampled"] / "pip.nii.gz").get_fdata() > 0.7
    expect(tab.fact("Selected")).to_have_text(f"{wanted.sum():,} voxels")
    tab.page.locator(".card select").filter(visible=True).select_option(label="Selected voxels")
    selected = nib.Nifti1Image.from_bytes(gzip.decompress(tab.download("Map")[1]))
    np.testing.assert_array_equal(selected.get_fdata() > 0, wanted)
    assert pd.read_csv(io.BytesIO(tab.download("Cluster table")[1]), sep="\t")["size"].sum() == wanted.sum()
    name, report = tab.download("Report")
    assert name == "sampled_pip-0.7_report.html" and b"0.7" in report and MARKUP.encode() not in report
    assert_names_stayed_text(tab)


def test_checks_comparison_and_more_draws(open_tab, runs):
    tab = open_tab(run=runs["two"], view="Convergence")
    tab.rows("Mixing").get_by_text(REGIONS[1]).click()
    tab.text(f"RLAR of {REGIONS[1]}").wait_for()
    tab.button("Draw more").click()
    tab.text("Iteration 800 of 800").wait_for()
    tab.go("Runs")
    tab.rows("Runs").get_by_text("voxelwise", exact=True).click()
    tab.badge("No sampling needed").wait_for()
    tab.page.locator(".card").get_by_role("button", name="Compare", exact=True).click()
    expect(tab.button("voxelwise ×")).to_be_visible()
    tab.menu("sampled")
    expect(tab.rows("Agreement")).to_have_count(1)
    assert float(tab.rows("Agreement").locator("td").first.inner_text()) > 0.9
    tab.text("select by different rules").wait_for()
    expect(tab.badge("No sampling needed")).to_have_count(0)
    tab.menu("Calibrated: FDR against noise")
    expect(tab.page.get_by_text("selected by the calibrated rule").filter(visible=True)).to_have_count(2)
    assert {f"y = {LEFT_MM[1]}", f"z = {LEFT_MM[2]}"} < set(tab.data("compare-labels", "text"))
    assert tab.page.wait_for_function(HAS_ORANGE_BAR)
    tab.go("Runs")
    tab.rows("Runs").get_by_text("sampled", exact=True).click()
    tab.go("Checks")
    expect(tab.rows("By rule")).to_have_count(5)
    tab.button("Run null check").click()
    expect(tab.rows("Null check")).to_have_count(5)
    tab.text("Passed: ").wait_for()
    tab.button("Run sensitivity").click()
    expect(tab.rows("Sensitivity")).to_have_count(2)
    assert_names_stayed_text(tab)


def test_the_form_explains_mistakes_and_runs_what_it_shows(open_tab, phantom, workspace, tmp_path):
    tab = open_tab(view="Data")
    (tmp_path / "secret.csv").write_text("subject,image,private\n")
    tab.type("Table", tmp_path / "secret.csv")
    expect(tab.page.get_by_role("alert")).to_contain_text("outside the folders")
    tab.button("Browse").first.click()
    for name in (str(workspace), "phantom", "subjects.csv"):
        tab.rows("Files").get_by_text(name, exact=True).click()
    expect(tab.field("Table")).to_have_value(phantom.table)
    expect(tab.rows("Columns")).to_have_count(3)
    tab.button("Start run").click()
    expect(tab.page.get_by_role("alert")).to_contain_text("Choose the variable of interest")
    tab.field("Exposure").select_option(label=EXPOSURE)
    tab.field("Confounders").select_option(label="site")
    tab.field("Type of site").select_option("categorical")
    tab.field("Reference of site").select_option("3")
    expect(tab.page.get_by_role("columnheader", name="site[2]")).to_be_visible()
    expect(
        tab.text(f"--exposure '{EXPOSURE}' --confounders site --categorical site --reference site=3")
    ).to_be_visible()
    expect(tab.rows("Subjects").first).to_contain_text(PARTLY_SEEN)
    tab.field("Method").select_option(label="SBIOSimp (paper, imputes)")
    tab.button("Advanced settings").click()
    tab.button("Sampler").click()
    tab.type("Warm-up", "lots")
    expect(tab.page.get_by_role("alert")).to_contain_text("“Warm-up”")
    tab.type("Warm-up", 100)
    tab.type("Draws", 100)
    (workspace / "taken").mkdir()
    (workspace / "taken" / "effect.nii.gz").write_text("the user's own")
    tab.type("Save in", "taken")
    tab.button("Start run").click()
    expect(tab.page.get_by_role("alert")).to_contain_text(str(workspace / "taken"))
    tab.type("Save in", "by-form")
    tab.button("Start run").click()
    tab.text("Iteration 200 of 200").wait_for()
    tab.go("Brain")
    tab.field("Colour by").first.select_option(label="Confounder site[1]")
    expect(tab.fact("Confounder site[1]")).to_be_visible()
    assert_names_stayed_text(tab)


def test_a_run_in_another_process_is_followed(open_tab, phantom, workspace):
    handle = launch(phantom.replace(draws=100_000), workspace / "elsewhere", pace=100)
    try:
        tab = open_tab(run=workspace / "elsewhere", view="Live")
        tab.text("another process").wait_for()
        tab.await_change("live-trace", "y")
        expect(tab.button("Stop")).to_have_count(0)
    finally:
        handle.stop()
        handle.wait()
    tab.badge("Stopped").wait_for()
    assert_names_stayed_text(tab)
