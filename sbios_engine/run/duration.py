"""A rough guess at a fit's duration, from costs measured on two cores."""

from sbios_engine.settings import Settings

_START_SECONDS = 4.0
_BASIS = 8e-5  # a voxel
_PASSES = 1e-8  # a value
_FULL_PASS = 1e-9  # a value and chain


def estimate_seconds(settings: Settings, n_subjects: int, n_voxels: int) -> float:
    """From a prepared cohort to the maps."""
    seconds = _START_SECONDS + _PASSES * n_subjects * n_voxels
    if not settings.offers.sampled:
        return seconds
    each = settings.offers.iteration_seconds
    if settings.offers.published:
        each += _FULL_PASS * n_subjects / settings.eta_every
    iterations = settings.n_warmup + settings.n_draws * settings.thin
    return seconds + n_voxels * (_BASIS + each * iterations * settings.n_chains)
