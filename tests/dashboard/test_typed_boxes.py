"""A comma in a box is never misread, and a message names only controls that the page has."""

import pytest
from dashboard.test_page import open_page, press

from sbios_app.wording import parse_number, without_flags
from sbios_engine import InputError


def test_a_measure_that_reads_two_ways_is_refused():
    with pytest.raises(InputError, match=r"2500 or 2\.5"):
        parse_number("2,500")


def test_draw_more_takes_thousands_and_no_decimal_comma(workspace, runs, monkeypatch):
    page, asked = open_page(workspace, run=runs["sampled"], view="Convergence"), []
    monkeypatch.setattr(page.session, "resume", asked.append)
    for typed in ("1,5", "1.000", "1,000"):
        page.view("Convergence")._more.value = typed
        press(page, "Draw more")
    assert asked == [1000]


@pytest.mark.parametrize("said", ["Use fewer --workers.", "Add --overwrite.", "Run `sbios resume a --cohort FOLDER`."])
def test_what_only_a_shell_can_do_keeps_its_flags(said):
    assert without_flags(said) == said
