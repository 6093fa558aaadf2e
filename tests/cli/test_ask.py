"""`sbios ask`, and `sbios fit --ask`."""

import shlex

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from cli.invoking import invoke
from engine.cohorts import toy
from scipy import stats

from sbios_engine import InputError, open_run


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder, cohort = tmp_path_factory.mktemp("asked"), toy(n=60, missing=0)
    cohort.covariates["site"] = ["New York", "Oslo", "Lima"] * 20
    table = cohort.write(folder)
    invoke(
        "fit",
        table,
        "--exposure",
        "site",
        "--method",
        "mua",
        "--ask",
        "site[Oslo] - site[Lima]",
        "--out",
        folder / "run",
    )
    return cohort, folder / "run"


def test_fit_answers_in_the_same_command(study):
    _, run = study
    assert open_run(run / "answers" / "site-Oslo-minus-site-Lima").exposure_name == "site[Oslo] - site[Lima]"


def test_a_joint_test_is_the_analysis_of_variance(study, tmp_path):
    cohort, run = study
    assert str(tmp_path / "out") in invoke("ask", run, "site", "--out", tmp_path / "out")
    sites = [cohort.images[rows.index] for _, rows in pd.DataFrame(cohort.covariates).groupby("site")]
    inside = nib.load(tmp_path / "out" / "mask.nii.gz").get_fdata() > 0
    written = nib.load(tmp_path / "out" / "F.nii.gz").get_fdata()
    np.testing.assert_allclose(written[inside], stats.f_oneway(*sites).statistic[inside], rtol=1e-3, atol=1e-4)


def test_every_listed_question_can_be_pasted_into_a_shell(study):
    _, run = study
    lines = [line.strip().removeprefix("- ") for line in invoke("ask", run).splitlines() if line.startswith(" ")]
    questions = [word for line in lines for word in shlex.split(line)]
    assert "pairs(site)" in questions and len(questions) == len(lines)
    assert invoke("ask", run, *questions).count("Its maps are in") >= 4


def test_a_slip_in_the_last_question_is_named_before_any_is_answered(study):
    _, run = study
    before = sorted((run / "answers").iterdir())
    with pytest.raises(InputError, match="Olso"):
        invoke("ask", run, "site[Lima] - site[Oslo] > 0", "site[Olso] - site[Lima]")
    assert sorted((run / "answers").iterdir()) == before
