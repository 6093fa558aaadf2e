"""Surfaces, groups and the permutation test, in the browser."""

import numpy as np
import pytest
from engine.cohorts import toy
from surfaces.phantom import write_cifti, write_mesh

from sbios_engine import fit

expect = pytest.importorskip("playwright.sync_api").expect
pytestmark = pytest.mark.browser


def test_a_click_on_the_surface_picks_a_vertex_of_that_side(open_tab, workspace):
    (folder := workspace / "cifti").mkdir()
    write_cifti(folder)
    fit(folder / "t.csv", exposure="x", method="mua", mesh=write_mesh(folder), out=folder / "run")
    tab = open_tab(run=folder / "run", view="Brain")
    x, y, width, height = (np.array(tab.data("brain-1-overlay", name)) for name in ("x", "y", "dw", "dh"))
    assert tab.data("brain-labels", "text")[1:12:3] == [
        "Left, lateral",
        "Left, medial",
        "Right, medial",
        "Right, lateral",
    ]
    for tile, side in ((0, "L "), (3, "R ")):
        tab.page.mouse.click(*tab.pixel("brain-1", x[tile] + width[tile] / 2, y[tile] + height[tile] / 2))
        expect(tab.fact("Vertex")).to_contain_text(side)
    tab.type("x, mm", "-12, -18, 6")
    expect(tab.text("Thalamus left")).to_be_visible()
    assert tab.download("Save figure")[1].startswith(b"\x89PNG")
    tab.go("Regions")
    expect(tab.page.get_by_role("table", name="Regions", exact=True).locator("th").nth(1)).to_have_text("Grayordinates")


def test_repeats_are_offered_as_groups_and_a_permutation_test_adds_its_rule(open_tab, workspace):
    cohort = toy(40)
    table = cohort.write(workspace / "visits")
    names = cohort.covariates["subject"]
    cohort.covariates.assign(image=names + ".nii.gz", subject=np.arange(40) // 2).to_csv(table, index=False)
    tab = open_tab(view="Data")
    tab.type("Table", table)
    expect(tab.text("choose it under Groups")).to_be_visible()
    for option in ("x", "subject (repeats)", "MUA (voxelwise least squares)"):
        tab.menu(option)
    expect(tab.text("--groups subject")).to_be_visible()
    tab.button("Start run").click()
    expect(tab.badge("Finished")).to_be_visible()
    expect(tab.text("40 images in 20 groups")).to_be_visible()
    tab.go("Checks")
    tab.page.get_by_placeholder("5,000").fill("100")
    tab.page.keyboard.press("Enter")
    tab.button("Run permutation test").click()
    expect(tab.text("100 sign flips of whole groups")).to_be_visible()
    tab.menu("TFCE: family-wise, by permutation")
    expect(tab.text("least corrected p by TFCE = 0.010")).to_be_visible()
