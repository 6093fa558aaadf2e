"""What was done about the noise, and which analysis is reported."""

from sbios_engine.infer.shared_noise import Correction
from sbios_engine.result.sentences import BEYOND
from sbios_engine.result.view import FitView

_WHOLE_CORRECTION = 0.95
_LOUD = "the map held more than noise would even in its quietest parts, as it does when an effect is widespread"


def describe_noise(result: FitView) -> str:
    fits = result.model.fits
    if fits.weight_range is None:
        reason = f", because {fits.why_plain}" if fits.why_plain else ""
        return f"{result.row_noun.capitalize()}s were not weighted and no shared noise was removed{reason}."
    least, most = fits.weight_range
    whose = "image was weighted by 1 over its" if fits.groups else "subject was weighted by 1 over their"
    weights = f"Each {whose} noise variance (weights from {least:.2g} to {most:.2g})."
    if result.model.fitted_in < 3:  # there was one analysis
        return f"{weights} {_removal(result.inference.correction)}"
    return f"{weights} {_analyses(result)}"


def analysis_shown(result: FitView) -> str:
    """For a caption. It is empty where there was never a choice."""
    if result.model.fitted_in < 3 or result.model.fits.weight_range is None:
        return ""
    if result.selects_locally and result.shows_local_effect:
        return f"This is the local analysis: the selection and the effect are {BEYOND}."
    if result.selects_locally:
        return f"The selection is the local analysis's, {BEYOND}; the effect is the total one."
    if result.shows_local_effect:
        return f"The effect is the local analysis's, {BEYOND}; the selection is of the total effect."
    return "This is the total analysis: nothing that the whole brain shares was removed."


def _analyses(result: FitView) -> str:
    inference, correction = result.inference, result.inference.correction
    if result.settings.noise == "total" or (correction is None and inference.errors):
        return "The total effect was analysed, with no shared noise removed."
    if correction is None:
        return "No noise was found to be shared across the brain, so the total effect was analysed."
    if "local" not in inference.counts:
        return f"The total effect was analysed, and the noise shared across the brain was left in, because {_LOUD}."
    if "total" not in inference.counts:
        return f"Only the local effect was analysed, {BEYOND}. {_removal(correction)}"
    both = (
        f"Both the total effect and the local one, {BEYOND}, were analysed, and the whole-brain p allows for "
        "looking twice."
    )
    if inference.local and not (result.selects_locally or result.shows_local_effect):
        return f"{both} This rule selects by the total effect."
    total, local = inference.counts["total"], inference.counts["local"]
    if total == local:
        return f"{both} The total analysis is reported."
    if local > total and not inference.local:
        hardly = f"the local one selects hardly more ({local:,} voxels against {total:,})"
        return f"{both} The total analysis is reported, since {hardly}."
    name, more, fewer = ("local", local, total) if inference.local else ("total", total, local)
    choice = (
        f"The {name} analysis is reported, since the calibrated rule selects more in it at α = 0.05 "
        f"({more:,} voxels against {fewer:,})."
    )
    return f"{both} {choice} {_removal(correction)}" if inference.local else f"{both} {choice}"


def _removal(correction: Correction | None) -> str:
    if correction is None:
        return "No noise was found to be shared across the brain, so none was removed."
    if correction.applied < 0.005:
        return f"The noise shared across the brain was left in, because {_LOUD}."
    text = f"Removing the noise shared across the brain cut the estimate's variance by {correction.removed:.0%}"
    if correction.applied < _WHOLE_CORRECTION:
        text += f"; only {correction.applied:.0%} of the full correction was applied, because {_LOUD}"
    return f"{text}."
