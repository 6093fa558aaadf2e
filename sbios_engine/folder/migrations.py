"""Runs of an earlier format, as today's code reads them. Their files change only when the run goes on."""

from typing import Any

from sbios_engine.methods import METHODS

# What a setting that was left out meant in format 1, by method, where it means something else now.
_FORMAT_1_DEFAULTS: dict[str, dict[str, Any]] = {
    "collapsed": {"noise_model": "plain", "select": "spatial", "draws": 500}
}


def upgrade_summary(summary: dict[str, Any]) -> dict[str, Any]:
    """Spell out the defaults that the run was fitted with."""
    settings = summary.get("settings")
    if summary["format_version"] != 1 or not isinstance(settings, dict):
        return summary
    defaults = _FORMAT_1_DEFAULTS.get(str(settings.get("method")), {})
    settings = settings | {name: value for name, value in defaults.items() if settings.get(name) is None}
    method = METHODS.get(str(settings.get("method")))
    if method and not method.learns_prior and settings.get("prior_inclusion") == 0.5:
        settings["prior_inclusion"] = None
    return summary | {"format_version": 2, "settings": settings}


def upgrade_model(index: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had no adjusted estimate, and one prior and one v for all indicators.

    A run that has gone on keeps this file under a newer summary, so it is known by its fields and not by a version.
    """
    if "adjusted" in index:
        return index
    common = {"prior": index.pop("prior_inclusion"), "score_variance": index["score_variance"]}
    return index | {"adjusted": index["voxelwise"], "indicators": [one | common for one in index["indicators"]]}
