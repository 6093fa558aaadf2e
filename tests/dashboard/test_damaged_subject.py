"""An artefact in one corner of an ordinary subject's image is warned of, and shown."""

import json

import numpy as np
from dashboard.test_page import open_page
from engine.cohorts import of_images, shared_noise

from sbios_app.report.page import render_report
from sbios_engine import fit

N = 40


def test_the_damaged_subject_comes_first_with_the_crosshair_on_the_patch(tmp_path):
    images, age = shared_noise(N, (10, 10, 6)), np.linspace(20, 60, N)
    images[20, :3, :3, :3] += 12 * images.std()
    run = fit(of_images(images, age=age).frame(), exposure="age", method="mua", out=tmp_path / "run", workers=1)
    for result in (run, run.ask("age > 0", workers=1)):
        assert [text.split()[1] for text in result.warnings if "local damage" in text] == ["sub-21"]
        page = open_page(tmp_path, run=result.folder, view="Subjects")
        first = json.loads(page.view("Subjects")._table.content)["rows"][0]
        assert first["key"] == "sub-21" and first["cells"][-1] == "may have local damage"
        assert max(page.session.cursor.voxel) < 3


def test_lesions_are_no_damage():
    rng = np.random.default_rng(0)
    images = rng.exponential(size=(N, 6, 6, 4)) * (rng.random((N, 6, 6, 4)) < 0.3)
    images[3, :3, :3, :3] = 50
    result = fit(of_images(images, x=rng.normal(size=N)).frame(), exposure="x", method="mua", zeros="value", workers=1)
    assert not [text for text in result.warnings if "damage" in text]


def test_least_squares_in_few_groups_is_not_warned_about_pip(tmp_path):
    rng = np.random.default_rng(0)
    table = of_images(rng.normal(size=(24, 5, 5, 1)), x=rng.normal(size=24), person=np.arange(24) // 2).frame()
    options = {"exposure": "x", "groups": "person", "workers": 1}
    report = render_report(fit(table, method="mua", out=tmp_path, **options), tmp_path)
    assert "few groups bear on it" in report and " PIP" not in report
    assert any("PIP is overconfident" in text for text in fit(table, warmup=5, draws=5, chains=1, **options).warnings)
