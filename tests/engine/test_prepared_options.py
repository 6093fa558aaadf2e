"""An option that can't apply to a prepared cohort is refused, and one that it was prepared with goes on applying."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from sbios_app.state import form
from sbios_app.state.plan import plan_table
from sbios_engine import InputError, Settings, fit, prepare, screen
from sbios_engine.folder.stored import settings_of
from sbios_engine.scope import ANYWHERE

QUICK = {"exposure": "dose", "method": "mua", "workers": 1}


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("prepared"), np.random.default_rng(0)
    nib.save(nib.Nifti1Image(rng.normal(10, 1, (4, 4, 4, 12)).astype("f4"), np.eye(4)), folder / "all.nii")
    table = pd.DataFrame({"subject": list("abcdefghijkl"), "dose": [f"{i}.000" for i in range(1, 13)]})
    table.assign(other=table.subject.str.upper()).to_csv(folder / "t.csv", index=False)
    options = {"smooth": 2, "resample": True, "atlas_threshold": 0.5, "decimal": "comma", "missing_codes": "1.000"}
    return prepare(folder / "t.csv", images="all.nii", atlas="none", out=folder / "c", workers=1, **options)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *{"smooth": 0, "resample": False, "atlas_threshold": 0.25, "zeros": "value", "atlas": "aal"}.items(),
        *{"images": "new.nii", "masks": "m.nii", "image_column": "other", "mask_column": "other"}.items(),
        *{"subject_column": "other", "encoding": "cp1250", "decimal": "point", "cohort": "elsewhere"}.items(),
        *{"features": "dose", "measure": "fa", "kind": "regions", "missing_codes": "none"}.items(),
    ],
)
def test_an_option_that_comes_too_late_is_refused(cohort, name, value):
    with pytest.raises(InputError) as refusal:
        fit(cohort, **QUICK, **{name: value})
    assert refusal.value.field == name


def test_a_screen_and_the_form_refuse_it_too(cohort):
    with pytest.raises(InputError, match="with --smooth 2"):
        screen(cohort, exposure="dose", smooth=0, workers=1)
    entries = form.entries_of(Settings(table=cohort, exposure="dose"))
    assert plan_table(form.settings_of(entries), ANYWHERE).error is None
    assert plan_table(form.settings_of(entries | {"smooth": "0"}), ANYWHERE).error.field == "smooth"


def test_the_cohorts_own_options_hold_and_may_be_repeated(cohort):
    result = fit(cohort, images="all.nii", subject_column="Subject", **QUICK)
    assert list(result.model.remarks.dropped_subjects) == ["a"]
    stored = settings_of({"settings": result.settings.model_dump(mode="json")})
    plan = plan_table(stored.absolute(), ANYWHERE)
    assert plan.error is None and plan.design.offsets[0] == 7000
