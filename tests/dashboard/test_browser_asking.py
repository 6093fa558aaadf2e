"""From a typed term to an answer and back, in the browser."""

import pytest
from dashboard.phantom import EXPOSURE

expect = pytest.importorskip("playwright.sync_api").expect
pytestmark = pytest.mark.browser


def test_a_term_is_typed_key_by_key_and_then_asked_about(open_tab, phantom):
    tab = open_tab(view="Data")
    tab.type("Table", phantom.table)
    tab.field("Exposure").select_option(label=EXPOSURE)
    tab.field("Confounders").select_option(label="Type a term, such as age:sex…")
    tab.page.keyboard.type("spline(age)\n")
    tab.menu("MUA (voxelwise least squares)")
    expect(tab.text("--confounders 'spline(age)'")).to_be_visible()
    tab.button("Start run").click()
    tab.field("Ask").select_option(label="nonlinear(age)")
    expect(tab.page.get_by_role("status")).to_contain_text("is not a straight line")
    expect(tab.fact("MUA F, q")).to_be_visible()
    tab.type("Question", "height")
    expect(tab.page.get_by_role("alert")).to_contain_text("no variable 'height'")
    tab.menu("The run, and 1 answer")
    expect(tab.page.get_by_role("status")).to_contain_text(EXPOSURE)
    assert tab.page.title() == "SBIOS"
