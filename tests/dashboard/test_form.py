"""The form and Settings say the same thing."""

import pytest

from sbios_app.state import form
from sbios_app.views.settings_form import SettingsForm
from sbios_engine.errors import InputError
from sbios_engine.settings import Settings


def make_form():
    return SettingsForm(lambda: None, lambda name: None)


def test_an_untouched_form_gives_the_defaults():
    assert form.settings_of(make_form().entries) == Settings()


@pytest.mark.parametrize(
    "options",
    [
        {"exposure": ("age", "age:sex"), "indicator": "shared", "until_converged": True, "change": (50, 60.5)},
        {"method": "sbiosimp", "prior_y": (1, 2), "step_a": 1e-5, "select": "morris", "prior_inclusion": 0.2},
        {"method": "bios", "variant": "authors", "start": "mua"},
        {"method": "mua", "zero_fill": True, "atlas": "none", "reference": ("sex=M", "site=b")},
    ],
)
def test_settings_survive_the_form(options):
    settings, filled = Settings(**options), make_form()
    filled.set(**form.entries_of(settings))
    assert form.settings_of(filled.entries) == settings


def test_choosing_a_variant_brings_its_defaults():
    chosen = {"method": "sbiosimp", "variant": "authors"}
    assert form.settings_of(make_form().entries | chosen) == Settings(**chosen)


def test_options_of_another_method_are_left_out():
    entries = form.entries_of(Settings(method="sbiosimp", subsample=50)) | {"method": "mua"}
    assert form.settings_of(entries) == Settings(method="mua")


@pytest.mark.parametrize("name", Settings.model_fields)
def test_every_setting_has_a_control_that_shows_its_error(name):
    shown = make_form()
    assert shown.show_errors([InputError("That will not do.", name)]) == []
    assert sum("That will not do." in getattr(part, "html", "") for part in shown.layout.select()) == 1


def test_a_bad_entry_names_its_field():
    with pytest.raises(InputError) as caught:
        form.settings_of(make_form().entries | {"chains": "many"})
    assert caught.value.field == "chains"
