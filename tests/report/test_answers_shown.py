"""Curves, forests and the report, of runs with joint tests and of answers."""

import html
import re

import numpy as np
import pytest
from engine.test_groups import visits
from matplotlib.collections import LineCollection, PathCollection
from typer.testing import CliRunner

from sbios_app import save_figure
from sbios_app.cli.commands import app
from sbios_app.figures import forest
from sbios_app.figures.curve import curve_caption, curve_figure
from sbios_app.report import page
from sbios_engine import InputError, fit, permutation_test
from sbios_engine.studies.values import curve


@pytest.fixture(scope="module")
def sites(phantom, run):
    """Site $C$ has the greatest x. Its name is not mathematics."""
    site = np.array(["A", "<B>", "$C^$"])[np.digitize(phantom["x"], [-0.5, 0.4])]
    return run(phantom.assign(site=site), exposure="site", method="mua", units="mm")[0]


def drawn(axes, kind):
    return [one for one in axes.collections if isinstance(one, kind)]


def test_a_factors_axis_has_its_levels_and_each_point_lies_at_its_own(sites, tmp_path):
    fitted = curve(sites, None, "cluster 1")
    (axes,) = curve_figure(sites, fitted).axes
    x, y = drawn(axes, PathCollection)[0].get_offsets().T
    labels = [label.get_text() for label in axes.get_xticklabels()]
    assert [labels[round(at)] for at in x] == list(sites.subject_values(1)["site"])
    np.testing.assert_allclose(y, sites.subject_values(1)["adjusted"])
    np.testing.assert_allclose(axes.lines[0].get_xydata()[:, 1], [y[x.round() == at].mean() for at in range(3)])
    assert "adjusted for z" in curve_caption(sites, fitted) and "overstates" in curve_caption(sites, fitted)
    options = ["--layout", "curve", "--variable", "z", "--by", "site", "--where", "mask", "--dpi", "30"]
    done = CliRunner().invoke(app, ["figure", str(sites.folder), "--out", str(tmp_path / "a.png"), *options])
    assert "against z, by site" in " ".join(done.output.split()) and "overstates" not in done.output
    assert "parallel" in done.output and "parallel" not in curve_caption(sites, fitted)


def test_a_groups_visits_are_joined():
    cohort = visits(missing=0)
    result = fit(cohort.frame(), exposure="time", groups="subject", method="mua", workers=1)
    fitted = curve(result, "time", "mask")
    paths = drawn(curve_figure(result, fitted).axes[0], LineCollection)[0].get_segments()
    table = cohort.covariates.assign(y=cohort.images.mean(axis=(1, 2, 3)))
    for path, (_, own) in zip(paths, table.groupby("subject"), strict=True):
        np.testing.assert_allclose(path, own[["time", "y"]], rtol=1e-6)
    assert "CR2" in curve_caption(result, fitted)


def test_a_forest_names_each_regions_interval(monkeypatch):
    cohort = visits(missing=0)
    cohort.labels = np.arange(120).reshape(6, 5, 4) // 20 + 1
    result = fit(cohort.frame(), atlas=cohort.atlas, exposure="time", groups="subject", method="mua", workers=1)
    monkeypatch.setattr(forest, "_MOST_IN_ONE_COLUMN", 3)
    monkeypatch.setattr(forest, "_MOST_REGIONS", 5)
    table, names = result.regions().set_index("name"), []
    for axes in forest.forest_figure(result).axes:
        own = [label.get_text() for label in axes.get_yticklabels()]
        bars = np.array(drawn(axes, LineCollection)[0].get_segments())[..., 0]
        np.testing.assert_allclose(bars, table.loc[own, ["mean_effect_low", "mean_effect_high"]])
        names += own
    assert set(table.index) - set(names) == {(table["mean_effect"] / table["mean_effect_se"]).abs().idxmin()}
    assert "the 5 of 6 regions" in forest.forest_caption(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layout": "forest"}, "joint test"),
        ({"layout": "curve", "threshold": 0}, "--threshold does not apply"),
        ({"layout": "curve", "where": "mask", "at": (0, 0, 0)}, "not both"),
        ({"layout": "curve", "variable": "height"}, "It has: site, z"),
        ({"by": "site"}, "--by does not apply"),
        ({"layout": "curves"}, "curve, forest"),
    ],
)
def test_what_does_not_apply_is_refused(sites, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        save_figure(sites.using("site"), tmp_path / "a.png", **options)


def test_reports_of_a_run_and_of_its_joint_answer(sites, monkeypatch):
    monkeypatch.setattr("sbios_app.figures.maps.uri", lambda _: "")
    joint = permutation_test(sites.ask("site").folder, permutations=20, workers=1)
    pair, text = sites.ask("site[A] - site[<B>]"), page.render_report(sites, sites.folder)
    assert "<B>" not in text and "mean_effect" not in text
    leading = [html.unescape(one) for one in re.findall(r'<p class="finding[^>]*>(.*)</p>', text)]
    assert leading == sites.findings and leading[0].startswith("The images differ by site")
    assert re.findall("Results for (.*)</h2>", html.unescape(text)) == ["site", *sites.exposures]
    assert pair.finding in html.unescape(text) and text.count("<h3>How large") == 2
    assert f"{sites.regions()['mean_effect_se'][0]:.3g}" in text

    text = page.render_report(joint, joint.folder)
    assert re.findall("Results for (.*)</h2>", text) == ["site"] and "<h1>Question: site</h1>" in text
    assert not re.search(r"site\[|Positive|of one sign|How large|Effect / se|n_selected|peak_z", text)
    assert "A joint test of site by 20" in text
