"""Whole fits of public maps."""

import numpy as np
import pytest
from cli.invoking import invoke

from sbios_engine import fit, open_run


@pytest.mark.parametrize("method", [[], ["--method", "sbiosimp", "--warmup", "400", "--draws", "100"]], ids=str)
def test_reappraisal(real_data, tmp_path, method):
    table = real_data / "wager2008" / "covariates.csv"
    command = ["fit", table, "--exposure", "Y_Reappraisal_Success", "--atlas", "aal", *method, "--out", tmp_path]
    invoke(*command)
    result = open_run(tmp_path)
    assert (len(result.model.subjects), result.model.space.atlas) == (30, "AAL")
    assert result.image("effect").shape == (47, 56, 31)
    assert np.corrcoef(result.values("effect"), result.values("mua_effect"))[0, 1] > 0.3


def test_heat_pain_shows_insula_operculum_and_mid_cingulate(real_data):
    no_chains = {"method": "mua", "select": "calibrated", "noise_model": "fitted"}  # the default's selection
    result = fit(real_data / "woo2014_heat" / "subjects.csv", exposure="intercept", **no_chains)
    regions = result.regions().set_index("name")
    for name in ("Insula_L", "Insula_R", "Rolandic_Oper_R", "Cingulum_Mid_R"):
        assert regions.loc[name, "n_positive"] > 0.25 * regions.loc[name, "size"], name
        assert regions.loc[name, "p_corrected"] < 0.05
