"""The settings that a screen takes. No numerical library is imported, so that `sbios --help` is instant."""

from sbios_engine.settings import Settings, group_of

_NOT_SCREENED = ("table", "ask", "method", "indicator", "prior_inclusion", "truth")
SCREEN_OPTIONS = (
    *(
        name
        for name in Settings.model_fields
        if group_of(name) in ("Model", "Inputs", "Regions") and name not in _NOT_SCREENED
    ),
    "seed",
    "alpha",
)
