"""Writing a run's results: maps, tables and summary.json, all together or not at all."""

import platform
import secrets
from datetime import datetime
from typing import Any

import numpy as np

from sbios_engine import archive
from sbios_engine.folder.homes import all_files, at_home, home_of, joint_home_of
from sbios_engine.folder.names import PARTIAL, PERMUTATION_FILES, PERMUTED, POSTERIOR, places
from sbios_engine.folder.stored import settings_of
from sbios_engine.folder.writer import RunFolder, free_name
from sbios_engine.result.maps import CORRECTED
from sbios_engine.result.result import Result
from sbios_engine.result.sentences import rule_tag
from sbios_engine.result.sizes import whole_mask
from sbios_engine.result.versions import version_of
from sbios_engine.settings import Settings

_CHECK_TABLES = ("null_check", "sensitivity", "sensitivity_findings")
_PACKAGES = ("sbios", "numpy", "scipy", "numba", "nibabel", "pandas", "arviz-stats")


def opening_summary(settings: Settings) -> dict[str, Any]:
    """What is known at the start, and is enough to resume from."""
    return {
        "status": "running",
        "partial": True,
        "id": secrets.token_hex(8),
        "started": _now(),
        "seed": settings.seed,
        "settings": settings.model_dump(mode="json"),
        "versions": {"python": platform.python_version()} | {name: version_of(name) for name in _PACKAGES},
    }


def write_results(folder: RunFolder, result: Result, timings: dict[str, float]) -> None:
    each = result.each_exposure
    homes = list(map(home_of, each))
    earlier = folder.summary.get("timings", {})
    summary = folder.summary | _describe(result)
    summary |= {
        "exposures": [_describe_exposure(r) | {"folder": home} for r, home in zip(each, homes, strict=True)],
        "timings": earlier | {stage: round(earlier.get(stage, 0) + spent, 3) for stage, spent in timings.items()},
    }
    files = {PARTIAL: _partial_notice(result).encode()} if result.partial else {}
    if result.joint_tests:
        summary["joint_tests"] = [
            _describe_exposure(one) | {"folder": joint_home_of(one)} for one in result.joint_tests
        ]
    files |= all_files(result)
    state = {} if result.posterior is None else {POSTERIOR: archive.to_bytes(result.posterior, result.model.run_id)}
    folder.write(files, summary, state, whole=True)
    if not result.partial:
        folder.finish()


def write_permuted(folder: RunFolder, result: Result) -> None:
    """Add a permutation test to a run's results."""
    files: dict[str, bytes] = {}
    changed = [*PERMUTATION_FILES, "clusters.tsv", "peaks.tsv"]  # peaks gain their corrected p
    changed += ["features.tsv", *(f"{name}.tsv" for name in CORRECTED)]
    for one in result.each_exposure:
        own = one.files().items()
        kept = own if result.settings.rule == "tfce" else [item for item in own if item[0] in changed]
        files |= {at_home(one, name): data for name, data in kept}
    summary = folder.summary | {
        "exposures": [_describe_exposure(r) | {"folder": home_of(r)} for r in result.each_exposure]
    }
    if result.settings.rule == "tfce":
        summary["selection"] = _describe(result)["selection"]
    folder.write(files, summary, {PERMUTED: archive.to_bytes({"tests": result.model.permuted}, result.model.run_id)})


def change_settings(folder: RunFolder, new: Settings) -> None:
    """Give an answer other settings, and mark it as unfinished until its results have been written under them.

    A check's table has a plain name only if it is of the saved rule, so the tables are renamed. In this order, a kill
    leaves none that passes for another rule's. Those from before the answer had a posterior are kept apart.
    """
    old = settings_of(folder.summary)
    unsampled = "unsampled" if new.offers.sampled and not old.offers.sampled else ""
    _rename_checks(folder, "", "-".join(filter(None, [rule_tag(old, new), unsampled])))
    folder.write({}, folder.summary | {"settings": new.model_dump(mode="json"), "status": "running"}, {})
    if not unsampled:
        _rename_checks(folder, rule_tag(new, old), "")


def _rename_checks(folder: RunFolder, old_tag: str, new_tag: str) -> None:
    for stem in _CHECK_TABLES if old_tag != new_tag else ():
        old, new = (f"{stem}_{tag}.tsv" if tag else f"{stem}.tsv" for tag in (old_tag, new_tag))
        for place in filter(folder.ledger.owns, places(old)):
            folder.ledger.move({place: free_name(folder.ledger, new)})


def _describe(result: Result) -> dict[str, Any]:
    model, posterior, settings = result.model, result.posterior, result.settings
    summary: dict[str, Any] = {
        "status": "stopped" if result.partial else "finished",
        "partial": result.partial,
        "provisional": result.provisional,
        "ended": _now(),
        "settings": settings.model_dump(mode="json"),
        "finding": " ".join(result.findings),
        "whole_brain_p": result.whole_brain_p,
        **whole_mask(result),
        **_describe_analysis(result),
        "selection": {
            "rule": settings.rule,
            "text": result.rule_text,
            "voxels": int(result.selected.sum()),
            "voxelwise_fdr": result.voxelwise_count,
        },
        "noise_model": {
            "used": settings.noise if model.fits.weight_range else "plain",
            "text": result.noise_text,
            "weight_range": model.fits.weight_range,
            "why_plain": model.fits.why_plain,
        },
        "design": model.terms.names,
        "groups": model.fits.groups
        and {name: getattr(model.fits.groups, name) for name in ("count", "largest", "correlation")},
        "voxels": {"analysed": len(model.space.voxels), "dropped": model.remarks.dropped_voxels},
        "atlas": {"name": model.space.atlas, "regions": len(model.space.region_names), "mni": model.space.in_mni},
        "diagnostics": {"verdict": vars(result.verdict)},
        "warnings": result.all_warnings,
        "notes": model.remarks.notes,
        "subjects": {"n": len(model.subjects), "used": model.subjects, "dropped": model.remarks.dropped_subjects},
    }
    if posterior is not None:
        summary["basis"] = {"blocks": len(model.basis.blocks), "functions": model.basis.size}
        summary["sampling"] = {"chains": settings.n_chains, "warmup": settings.n_warmup, "draws": posterior.n_draws}
    if posterior is not None and posterior.diagnostics:
        latest = posterior.diagnostics[-1]
        summary["diagnostics"] = {
            "verdict": vars(latest.verdict),
            "unstable_voxel_share": latest.unstable_share,
            "slow_regions": latest.slow_regions,
            "max_region_rhat": np.fmax.reduce(latest.regions.rhat, axis=None),
            "min_region_ess": np.fmin.reduce(latest.regions.ess_bulk, axis=None),
            "traces": {
                name: {kind: values[i] for kind, values in vars(latest.scalars).items()}
                for i, name in enumerate(latest.scalar_names)
            },
        }
    if (scores := result.scores()) is not None:
        summary["scores"] = scores.to_json()
    return summary


def _describe_exposure(result: Result) -> dict[str, Any]:
    summary: dict[str, Any] = {
        "name": result.exposure_name,
        "units": result.units,
        "whole_brain_p": result.whole_brain_p,
        "selected": int(result.selected.sum()),
        "voxelwise_fdr": result.voxelwise_count,
        **whole_mask(result),
    }
    if result.model.permuted:
        summary["permutation_test"] = result.model.permuted[result.exposure].to_json()
    if errors := result.inference.errors:
        summary["robust_errors"] = {"carriers": errors.carriers, "df": errors.df}
    if calibration := result.inference.calibration:
        correction = result.inference.correction
        summary |= {
            "noise_removed": correction.removed if correction else 0.0,
            "correction_applied": correction.applied if correction else None,
            "null_share": calibration.null_share,
        }
    summary |= _describe_analysis(result)
    return summary


def _describe_analysis(result: Result) -> dict[str, Any]:
    if result.model.fitted_in < 3:
        return {}
    inference = result.inference
    return {
        "analysis": "local" if result.selects_locally or result.shows_local_effect else "total",
        "selected_by_analysis": inference.counts,
        "mean_p": inference.mean_p,
        "prior_mean": inference.prior_mean is not None,
    }


def _partial_notice(result: Result) -> str:
    draws = result.n_draws
    source = f"{draws:,} draws a chain" if draws else "warm-up alone, and must not be reported"
    return f"This run was stopped early. Its maps come from {source}.\nFinish it with: sbios resume THIS_FOLDER\n"


def _now() -> str:
    return datetime.now().astimezone().isoformat(timespec="seconds")
