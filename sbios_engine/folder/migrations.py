"""Runs of an earlier format, as today's code reads them. They are read, and never computed on."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from sbios_engine.design.design import Design
from sbios_engine.design.disclosure import withheld_columns, withheld_levels
from sbios_engine.design.earlier import redacted, redacted_terms
from sbios_engine.folder.names import FORMAT_VERSION
from sbios_engine.methods import METHODS
from sbios_engine.model import Model

# What a setting that was left out meant in format 1, by method, where it means something else now.
_FORMAT_1_DEFAULTS: dict[str, dict[str, Any]] = {
    "collapsed": {"noise_model": "plain", "select": "spatial", "draws": 500}
}
_FORMAT_2_AUTHORS_DRAWS = 1000
_SELECTED_BY_PIP = ("sbiosimp", "sbios0", "bios")  # by default, up to format 3
_SIGN_FLIPS = (
    "This run's whole-brain and regional p come from a sign-flip test that finds effects too readily with few "
    "subjects, or where one group lacks part of the brain. Fit it again to get the calibrated test."
)


def upgrade_summary(summary: dict[str, Any]) -> dict[str, Any]:
    """Spell out the defaults that the run was fitted with."""
    settings = summary.get("settings")
    if summary["format_version"] == 1 and isinstance(settings, dict):
        defaults = _FORMAT_1_DEFAULTS.get(str(settings.get("method")), {})
        settings = settings | {name: value for name, value in defaults.items() if settings.get(name) is None}
        method = METHODS.get(str(settings.get("method")))
        if method and not method.learns_prior and settings.get("prior_inclusion") == 0.5:
            settings["prior_inclusion"] = None
        summary = summary | {"settings": settings}
    if summary["format_version"] <= 2 and isinstance(settings, dict) and settings.get("variant") == "authors":
        summary = summary | {"settings": settings | {"draws": settings.get("draws") or _FORMAT_2_AUTHORS_DRAWS}}
    settings = summary.get("settings")
    if summary["format_version"] <= 3 and isinstance(settings, dict) and settings.get("method") in _SELECTED_BY_PIP:
        summary = summary | {"settings": settings | {"select": settings.get("select") or "pip"}}
    return summary | {"format_version": FORMAT_VERSION}


def upgrade_model(index: dict[str, Any]) -> dict[str, Any]:
    """A run that has gone on keeps its model under a newer summary, so it is known by its fields, not by a version."""
    if "conditions" not in (terms := index["terms"]):  # they were kept only within the meanings
        conditions = [meaning.partition(", where ")[2] for meaning in terms["meanings"]]
        index = index | {"terms": terms | {"conditions": conditions}}
    if "fitted_in" in index:
        return index
    index = index | {"space": {name: value for name, value in index["space"].items() if name != "by_area"}}
    if "procedure" in index:  # format 3 finished a run that format 2 had begun by format 2's method
        rest = {name: value for name, value in index.items() if name != "procedure"}
        return rest | {"fitted_in": 2 if index["procedure"]["local_stands_alone"] else 3}
    if "adjusted" in index:
        return _model_of_format_2(index) | {"fitted_in": 2}
    return _model_of_format_2(_model_of_format_1(index)) | {"fitted_in": 1}


def upgrade_loaded(model: Model) -> Model:
    """Finish the upgrade of a model, with the steps that need its arrays or its permutation test."""
    if model.fitted_in < 3 and any(one.local for one in model.inferences):
        # There was one analysis, whose estimate took the weighted one's place.
        inferences = tuple(replace(one, local=None) for one in model.inferences)
        model = replace(model, fits=replace(model.fits, weighted=model.reported), inferences=inferences)
    if any(test.by_area is None for test in model.permuted):
        model = replace(model, permuted=tuple(replace(test, by_area=model.fitted_in >= 3) for test in model.permuted))
    return model


def made_shareable(model: Model, design: Design | None) -> Model:
    """Take single subjects' values out of an earlier model's words, and mark the maps that it has to withhold."""
    terms, remarks = redacted_terms(model.terms), model.remarks
    if design is not None and design.terms.names == terms.names:
        withheld = withheld_columns(design.matrix, terms.n_exposures, design.units)
    else:
        withheld = withheld_levels(terms, model.fits.gram)
    remarks = replace(remarks, notes=redacted(remarks.notes), warnings=redacted(remarks.warnings))
    return replace(model, terms=replace(terms, withheld=withheld), remarks=remarks)


def _model_of_format_1(index: dict[str, Any]) -> dict[str, Any]:
    """It had no adjusted estimate, one prior and one v for all indicators, and no test at all for least squares."""
    common = {"prior": index["prior_inclusion"], "score_variance": index["score_variance"]}
    if index["indicators"]:
        indicators = [one | common for one in index["indicators"]]
        index = index | {"warnings": [*index.get("warnings", ()), _SIGN_FLIPS]}
    else:
        untested = {
            "factor": np.ones((1, 1)),
            "whole_brain_p": math.nan,
            "region_p": np.full(len(index["space"]["region_names"]), np.nan),
        }
        indicators = [{"exposures": [e]} | untested | common for e in range(index["terms"]["n_exposures"])]
    return index | {"adjusted": index["voxelwise"], "indicators": indicators}


def _model_of_format_2(index: dict[str, Any]) -> dict[str, Any]:
    """It was flat, and kept the weighted estimate only with the shared noise taken out of it."""

    def some(*names: str) -> dict[str, Any]:
        return {name: index[name] for name in names if name in index}

    inferences = []
    for one in index["indicators"]:
        inference = {name: one[name] for name in ("exposures", "factor", "whole_brain_p", "region_p", "prior")}
        inference["calibration"] = one.get("calibration")
        if one.get("correction_applied") is not None:
            inference["correction"] = {"applied": one["correction_applied"], "removed": one["noise_removed"]}
        inferences.append(inference)
    fits = {"plain": index["voxelwise"], "weighted": index["adjusted"]}
    return some("space", "terms", "subjects", "truth") | {
        "fits": fits | some("gram", "coverage", "weight_range", "why_plain", "unknown", "groups"),
        "inferences": inferences,
        "basis": {
            "blocks": index["blocks"],
            "residual_variance": index["score_variance"],
            "noise_variances": [one["score_variance"] for one in index["indicators"]],
        },
        "remarks": {"notes": [], "warnings": []} | some("dropped_subjects", "dropped_voxels", "notes", "warnings"),
    }
