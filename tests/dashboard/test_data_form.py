"""What the Data form shows of a wide table, its dates, and a typed random term."""

import numpy as np
import pandas as pd
import pytest
from dashboard.test_page import open_page, words
from engine.cohorts import of_images

from sbios_app.state.plan import plan_images, plan_table
from sbios_app.views.cohort_preview import _described
from sbios_app.views.settings_form import SettingsForm
from sbios_engine import Settings
from sbios_engine.scope import ANYWHERE


def test_each_visits_own_columns_come_first_and_dates_are_called_dates(tmp_path):
    rows = (f"s{i},{50 + i},{51 + i},a{i}.nii,b{i}.nii,20191231,2020010{i + 1},{'MF'[i % 2]}\n" for i in range(9))
    (tmp_path / "t.csv").write_text("subject,age_1,age_2,image_1,image_2,date_1,date_2,sex\n" + "".join(rows))
    settings = Settings(table=tmp_path / "t.csv")
    shown = {one.name: _described(one, settings) for one in plan_table(settings, ANYWHERE).columns}
    assert list(shown)[:5] == ["subject", "sex", "age", "date", "age_1"]
    assert [shown[name]["kind"]["value"] for name in ("age", "date")] == ["numeric", "dates"]


@pytest.mark.parametrize(
    ("terms", "label"), [("age,(1|family)", "family, from the term (1|family)"), ("age", "None: rows are independent")]
)
def test_the_groups_menu_shows_a_typed_random_term(terms, label):
    form = SettingsForm(lambda: None, lambda name: None)
    form.offer_columns(["age", "family"], ["family"], Settings(confounders=terms).groups)
    menu = form._controls["groups"]
    assert menu.options[label] == menu.value == ""


@pytest.mark.parametrize(("n_columns", "field"), [(2, "images"), (12, "features")])
def test_a_table_with_no_images_leads_to_the_likely_field(tmp_path, n_columns, field):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(9, n_columns))).add_prefix("fa_")
    table.rename_axis("subject").to_csv(tmp_path / "t.csv")
    page = open_page(tmp_path)
    view = page.view("Data")
    view.form.set(table=str(tmp_path / "t.csv"))
    page.session.jobs.drain()
    assert "no column of images" in words(view.form._boxes[field])
    assert f"under “{field.capitalize()}”" in words(view.layout)


def test_the_preview_is_cut_at_the_gap_nearest_the_middle(tmp_path):
    images = 5 + np.random.default_rng(0).random((10, 9, 9, 9))
    images[:3, :, :, 8] = images[:3, 2, 4, 4] = np.nan
    settings = Settings(table=of_images(images, x=np.arange(10.0)).write(tmp_path))
    plan = plan_images(plan_table(settings, ANYWHERE).table, settings, ANYWHERE)
    assert plan.scene.voxel_of(plan.partly_seen) == (2, 4, 4)
