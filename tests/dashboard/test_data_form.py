"""What the Data form shows of a wide table, its dates, and a typed random term."""

import pytest

from sbios_app.state.plan import plan_table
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
