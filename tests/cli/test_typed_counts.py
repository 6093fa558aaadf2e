"""Numbers with commas in settings and on the command line, and a simulation's run resumed from outside."""

import pytest
from cli.invoking import invoke
from typer.testing import CliRunner

from sbios_app.cli.commands import app
from sbios_engine import InputError, Settings, open_run, resume
from sbios_engine.run.launch import launch
from sbios_engine.run.monitor import Stopped
from sbios_engine.simulate.deferred import plan_simulation


def test_a_settings_count_may_have_commas_and_a_pair_stays_a_pair():
    typed = Settings(draws="1,000", max_draws="20,000", rho="1,000.5", change="5,100", prior_inclusion="a,1.nii")
    assert typed == Settings(draws=1000, max_draws=20000, rho=1000.5, change=(5, 100), prior_inclusion="a,1.nii")


@pytest.mark.parametrize(
    ("name", "text"), [("draws", "1.000"), ("draws", "1,5"), ("rho", "2,500"), ("prior_inclusion", "0,05")]
)
def test_a_doubtful_setting_is_refused_by_name(name, text):
    with pytest.raises(InputError, match=f"“{text}”") as caught:
        Settings(**{name: text})
    assert caught.value.field == name


def test_a_commands_own_count_may_have_commas(tmp_path, monkeypatch):
    asked = {}
    monkeypatch.setattr("sbios_engine.simulate.write.simulate", lambda *_, **given: asked.update(given) or Settings())
    invoke("simulate", "demo", "--subjects", "1,000", "--out", tmp_path)
    assert asked["subjects"] == 1000
    refused = CliRunner().invoke(app, ["resume", str(tmp_path), "--draws", "1,5"])
    assert refused.exit_code == 2 and "“1,5”" in refused.output


@pytest.mark.parametrize("go_on", [resume, lambda folder: invoke("resume", folder)], ids=["python", "shell"])
def test_a_run_whose_cohort_is_yet_to_be_simulated_resumes(tmp_path, go_on):
    def stop(report):
        raise Stopped

    planned = plan_simulation("pattern-1", tmp_path / "data", {"subjects": 30, "size": 12})
    launch(Settings(table=planned.table, exposure="x", method="mua"), tmp_path / "run", before=stop).join()
    go_on(tmp_path / "run")
    assert len(open_run(tmp_path / "run").model.subjects) == 30
