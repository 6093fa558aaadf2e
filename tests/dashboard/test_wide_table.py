"""The form takes a wide table, dates and a random term as the command line does."""

from sbios_app.state import form
from sbios_app.state.plan import plan_table, subject_rows
from sbios_engine import Settings
from sbios_engine.scope import ANYWHERE


def test_the_plan_of_a_wide_table(tmp_path):
    rows = (f"s{i},K{i // 2},a{i}.nii,b{i}.nii,20191231,2020010{i + 1}\n" for i in range(9))
    (tmp_path / "t.csv").write_text("subject,family,image_1,image_2,date_1,date_2\n" + "".join(rows))
    entries = form.entries_of(Settings(table=tmp_path / "t.csv")) | {"exposure": ["date", "(1|subject)"]}
    plan = plan_table(form.settings_of(entries), ANYWHERE)
    assert plan.repeated[:2] == ["subject", "family"]
    assert plan.design.groups.tolist() == [i // 2 for i in range(18)]
    assert subject_rows(plan, None)["design:date"].round(6).tolist()[:4] == [0, 1, 0, 2]
