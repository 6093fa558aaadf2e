"""What a run of the paper's samplers says can be relied on."""

from dataclasses import replace

import numpy as np
import pytest
from engine.cohorts import toy

from sbios_app.cli.summary import summarise
from sbios_app.report.page import render_report
from sbios_engine import fit
from sbios_engine.result.agreement import chain_selections, describe_agreement, gelman_rubin, least_dice


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    cohort, options = toy(), {"method": "sbios0", "chains": 3, "warmup": 100, "draws": 60, "select": "pip"}
    folder = tmp_path_factory.mktemp("agreement")
    return fit(cohort.frame(), exposure="x,z", atlas=cohort.atlas, out=folder, **options)


def with_chains(result, selections, shift=0.0):
    """The result as if each chain had held δ at 1 on a range of voxels, with the last one's residual norm moved."""
    posterior = result.posterior
    delta = np.zeros((3, 2, len(result.pip)), np.uint8)
    for chain, voxels in enumerate(selections):
        delta[chain, 0, voxels] = 1
    norm = np.random.default_rng(0).normal((0, 0, shift), size=posterior.traces.scalars["Residual norm"].shape)
    draws = replace(posterior.draws, delta=(np.packbits(delta, axis=-1),) * 60)
    traces = replace(posterior.traces, scalars={"Residual norm": norm})
    return replace(result, posterior=replace(posterior, draws=draws, traces=traces))


def test_gelman_and_rubins_statistic_is_the_original_one():
    draws = np.random.default_rng(0).normal(size=(80, 3)) + [0, 0.5, 1] + np.linspace(0, 2, 80)[:, None]
    within, between = draws.var(axis=0, ddof=1).mean(), draws.mean(axis=0).var(ddof=1)
    assert gelman_rubin(draws) == pytest.approx(np.sqrt((79 / 80 * within + between) / within))


def test_a_chain_selects_by_its_own_draws(result):
    for one in result.each_exposure:
        shares = [(one.voxel_draws(voxel)[1] != 0).mean(axis=0) for voxel in range(len(one.pip))]
        selections = chain_selections(one.posterior.draws, one.indicator, 0.6)
        np.testing.assert_array_equal(selections, np.transpose(shares) > 0.6)
        assert 0 < selections.mean() < 1


def test_the_overlap_is_that_of_the_worst_pair():
    assert least_dice(np.array([[1, 1, 1, 0], [1, 1, 0, 0], [0, 1, 1, 1]], bool)) == pytest.approx(2 / 5)
    assert least_dice(np.array([[0, 0], [0, 0], [0, 1]], bool)) == 0


@pytest.mark.parametrize(
    ("selections", "shift", "said"),
    [
        (
            [range(20), range(20), range(1, 21)],
            0,
            ["test passes", "overlap by 95% (Dice), so that selection is repeatable."],
        ),
        ([range(20), range(20), range(10, 30)], 0, ["by 50%", "depends on the seed: select by the calibrated rule."]),
        ([range(20)] * 3, 3, ["test fails", "by 100%"]),
        ([], 0, ["no chain selects anything at PIP > 0.95."]),
    ],
)
def test_the_sentence_follows_the_chains(result, selections, shift, said):
    made = with_chains(result, selections, shift)
    assert [words for words in said if words not in describe_agreement(made)] == []
    calibrated = describe_agreement(made.using(select="calibrated"))
    assert calibrated.endswith("The finding does not use the chains.") and "select by" not in calibrated
    assert "no chain selects" in describe_agreement(made.using(exposure="z"))


def test_too_few_chains_or_draws_give_no_figure(result):
    assert "needs two chains" in describe_agreement(replace(result, settings=result.settings.replace(chains=1)))
    assert "needs two chains" in describe_agreement(replace(result, posterior=replace(result.posterior, n_draws=9)))
    few = replace(result.posterior.draws, delta=result.posterior.draws.delta[:16])
    followed = describe_agreement(replace(result, partial=True, posterior=replace(result.posterior, draws=few)))
    assert followed.endswith("on the residual norm).")


def test_the_terminal_and_the_report_say_it_and_label_rlar_for_these_samplers_alone(result, capsys, tmp_path):
    cohort = toy()
    default = fit(cohort.frame(), exposure="x", atlas=cohort.atlas, warmup=20, draws=50, out=tmp_path)
    for one, exposures in ((result, 2), (default, 0)):
        summarise(one, str(one.folder))
        for text in (" ".join(capsys.readouterr().out.split()), render_report(one, one.folder)):
            assert text.count("Gelman–Rubin") == exposures
            assert ("its intervals are too narrow" in text) == bool(exposures)
