"""The settings that select what a run's do, with no posterior."""

from sbios_engine.methods import METHODS, methods_where
from sbios_engine.settings import Settings, group_of, methods_using

(_LEAST_SQUARES,) = methods_where(lambda method: not method.sampled)
_OF_SAMPLING = ("Kernel", "Sampler", "Paper's samplers")


def without_sampling(settings: Settings) -> Settings:
    """A rule that needs PIP gives way to the calibrated one or, for the paper's samplers, to least squares' own."""
    if not settings.offers.sampled:
        return settings
    kept = {
        name: value
        for name, value in settings.changed().items()
        if name == "seed" or not (methods_using(name) or group_of(name) in _OF_SAMPLING)
    }
    rule = settings.rule
    if rule not in METHODS[_LEAST_SQUARES].rules:
        rule = METHODS[_LEAST_SQUARES].rule if settings.offers.published else "calibrated"
    return Settings(**kept | {"method": _LEAST_SQUARES, "noise_model": settings.noise, "select": rule})
