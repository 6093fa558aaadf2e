import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

from sbios_app.report.methods import methods_text
from sbios_app.report.page import render_report
from sbios_engine import fit, null_check, sensitivity, simulate_cohort


class Page(HTMLParser):
    def __init__(self, result, folder):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(render_report(result, folder))
        self.text = re.sub(r"\s+", " ", self.text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_a_simulated_brain_gets_every_section_and_loads_nothing(tmp_path):
    options = simulate_cohort("demo", out=tmp_path / "data", subjects=60, size=10, noise=5)
    result = fit(**options, out=tmp_path / "run", warmup=20, draws=40, effect_size=0.2, workers=1)
    page = Page(result, tmp_path / "run")
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert "script" not in page.tags
    for words in (
        f"{result.selected.sum():,} voxels selected",
        "near 0 is a lack of evidence",
        "the MNI template",
        "Largest cluster",
        "Percentage change",
        "Exceedance",
        "TPR at FPR 0.1",
        "Amygdala_R",
        result.verdict.headline,
        result.settings.command(),
        "Scalable Bayesian Image-on-Scalar Regression for Population-Scale Neuroimaging Data Analysis",
    ):
        assert words in page.text
    assert "Partial" not in page.text


def test_users_text_stays_text(run, phantom, tmp_path):
    column, subject = r"<i>$\nosuch$ 年齢", "<script>{{ 7 * 7 }}</script>"
    table = phantom.rename(columns={"x": column})
    table.loc[0, ["subject", "z"]] = subject, np.nan
    result, folder = run(table, exposure=(column,), method="mua")
    space = replace(result.model.space, region_names=("<u>$x_$</u>",))
    page = Page(replace(result, model=replace(result.model, space=space)), folder)
    assert not {"script", "i", "u"} & set(page.tags)
    for words in (column, subject, "<u>$x_$</u>", "Subjects dropped: 1", "the mean image"):
        assert words in page.text
    assert "PIP" not in page.text


def test_every_exposure_and_the_saved_checks_appear(run):
    result, folder = run(exposure="x,z", confounders=None)
    null_check(folder, repeats=1, workers=1)
    sensitivity(folder, workers=1)
    page = Page(result.using(exposure="z", select="pip", pip_threshold=0.99), folder)
    for words in ("Results for x", "Results for z", "No voxel is selected", "Null check", "Half 2", "PIP exceeds 0.99"):
        assert words in page.text


def test_unfinished_runs_are_marked(run):
    result, folder = run(prior_inclusion=0.2)
    partial = Page(replace(result, partial=True), folder).text
    assert "Partial run." in partial
    assert "Selected effect (partial)" in partial
    assert "near 0.2, the prior, means no evidence" in partial
    warming = replace(result.posterior, provisional=True, n_draws=0, diagnostics=(), draws=None)
    provisional = Page(replace(result, posterior=warming, partial=True), folder).text
    assert "Provisional: do not report" in provisional
    assert "were kept" not in provisional


@pytest.mark.parametrize(
    ("options", "said", "unsaid"),
    [
        ({}, ["not the algorithm of Xu et al.", "empirical Bayes", "40 draws", "each of 4 chains"], ["imputed"]),
        ({"method": "sbiosimp", "step_a": 0.001}, ["SBIOSimp", "imputed from", "a = 0.001", "up to 40"], ["set to 0"]),
        ({"method": "sbios0", "beta_variance": 2}, ["SBIOS0", "set to 0", "σ_β² was fixed at 2"], ["imputed"]),
        ({"method": "bios", "chains": 1}, ["full conditional", "could not be assessed"], ["Langevin", "R-hat"]),
        (
            {"method": "mua"},
            ["least squares, on the subjects observed", "Benjamini-Hochberg"],
            ["prior probability", "chain"],
        ),
        ({"method": "sbios0", "variant": "authors"}, ["log-odds used β·δ", "no intercept"], ["standardised at"]),
        ({"method": "sbiosimp", "variant": "authors"}, ["taken as 0", "by a Langevin step"], ["redrawn", "σ_η"]),
        ({"method": "mua", "zero_fill": True, "permute": 1}, ["set to 0", "shuffled"], ["observed there"]),
        ({"rho": 8, "nu": 1.5}, ["ρ fixed at 8 mm, ν fixed at 1.5"], ["fitted to"]),
        ({"kernel": "hermite", "hermite_degree": 2}, ["6 basis functions from Hermite"], ["Matérn"]),
        ({"exposure": "intercept"}, ["one-sample test", "adjusting for z"], []),
    ],
)
def test_the_methods_say_what_was_run(run, options, said, unsaid):
    text = methods_text(run(**options)[0], "1.2.3")
    assert [words for words in [*said, "40 subjects", "72 voxels", "SBIOS 1.2.3"] if words not in text] == []
    assert [words for words in unsaid if words in text] == []


def test_the_methods_record_an_exclusion(run):
    assert "chose to exclude 2 (s3 and s9)" in methods_text(run(method="mua", exclude="s3,s9")[0], "1")
