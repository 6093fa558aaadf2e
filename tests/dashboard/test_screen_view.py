"""A screen on the page without a browser: from the form to its table, and from a row to its run."""

import json
import time

import numpy as np
from dashboard.test_page import go, open_page, press, words
from engine.cohorts import of_images, shared_noise

from sbios_app.state import link
from sbios_app.state.catalogue import catalogue

SHAPE, N = (8, 8, 4), 40


def finish(page):
    while any(task.running for task in page.session.registry.screens.values()):
        time.sleep(0.05)
    go(page, "Screen")


def test_the_form_starts_a_screen_whose_rows_open_as_runs(tmp_path):
    noise, true = np.random.default_rng(0).normal(size=(2, N))
    images = (
        10
        + shared_noise(N, SHAPE, 2)
        + np.multiply.outer(2 * true, np.pad(np.ones((4, 4, 4)), [(0, 4), (0, 4), (0, 0)]))
    )
    cohort = of_images(images, score1=np.where(np.arange(N) < 5, np.nan, noise), score2=true, score3=np.ones(N))
    page = open_page(tmp_path)
    assert "Screen" not in page._tabs.options
    data = page.view("Data")
    data._screening.value = True
    data.form.set(table=str(cohort.write(tmp_path / "data")), exposure=["score*"], atlas="none", draws="10")
    page.session.jobs.drain()
    assert "score1, score2, score3" in words(data.layout) and data._command_text().startswith("sbios screen")
    assert "--draws" not in data._command_text()
    press(page, "Start screen")
    finish(page)
    view = page.view("Screen")
    rows = json.loads(view._table.content)["rows"]
    assert [row["cells"][:2] for row in rows] == [["score2", N], ["score1", N - 5], ["score3", None]]
    assert "1 of 3 exposures at q ≤ 0.05" in words(page.layout) and "screen=" in link.query_of(page.session)
    view.open("score3")
    page.session.jobs.drain()
    assert "could not be fitted" in words(page.layout)

    view.open("score2")
    page.session.jobs.drain()
    run = page.session.run
    run.source.stop()
    run.source.join()
    assert page.session.view in ("Live", "Brain") and run.snapshot().settings.exposure == ("score2",)
    view.open("score2")
    page.session.jobs.drain()
    assert page.session.run is run

    folder = page.session.screen
    assert catalogue(page.session.launch, [], with_screens=True).loc[str(folder), "method"] == "screen"
    assert "1 of 3 exposures" in words(open_page(tmp_path, opened=folder).layout)
