"""`sbios screen` and `screen()`."""

import shlex

import pandas as pd
from engine.cohorts import toy
from typer.testing import CliRunner

from sbios_app.cli.commands import app
from sbios_engine import open_run, screen


def test_the_command_and_the_call_agree_and_the_printed_run_opens(tmp_path):
    cohort, runner = toy(n=40), CliRunner()
    table, out = cohort.write(tmp_path / "in"), tmp_path / "out"
    options = ["--exposure", "x,se*", "--confounders", "z", "--atlas", str(table.parent / "atlas.nii.gz")]
    printed = runner.invoke(app, ["screen", str(table), *options, "--out", str(out)], catch_exceptions=False).stdout
    written = pd.read_csv(out / "screen.tsv", sep="\t")
    called = screen(cohort.frame(), exposure=["x", "se*"], confounders="z", atlas=cohort.atlas, workers=1)
    assert written["exposure"].tolist() == called["exposure"].tolist() == ["x", "sex"]
    assert written["selected"].tolist() == called["selected"].tolist()

    command = next(line for line in printed.splitlines() if line.startswith("  sbios fit"))
    runner.invoke(app, [*shlex.split(command)[1:], "--warmup", "20", "--draws", "20"], catch_exceptions=False)
    assert open_run(out / "runs" / "x").selected.sum() == written["selected"][0] > 0
