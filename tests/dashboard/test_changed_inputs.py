"""Once a run's table has changed, the page says so, and computes nothing from either table."""

from dashboard.test_page import open_page, press, words
from engine.cohorts import toy
from engine.test_old_and_new import change_table
from engine.test_ownership import MUA

from sbios_engine import fit


def test_a_refit_names_the_changed_table_and_starts_no_run(tmp_path):
    table = toy(n=12, shape=(4, 3, 2), missing=0).write(tmp_path / "data")
    page = open_page(tmp_path, run=fit(table, out=tmp_path / "run", **MUA).folder, view="Subjects")
    change_table(table)
    page.view("Subjects")._tick("sub-1", "Exclude", True)
    press(page, "Refit without 1 subject")
    said = words(page.view("Subjects").layout)
    assert "have changed" in said and "subjects.csv" in said
    assert page.session.run.folder.name == "run" and not list((tmp_path / "new").glob("*"))
