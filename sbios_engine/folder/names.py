"""What lies where in a run's folder. See docs/formats.md."""

from pathlib import Path, PurePosixPath

from sbios_engine.methods import FORMAT_VERSION as FORMAT_VERSION
from sbios_engine.settings import Settings

FORMAT = "SBIOS run"
SUMMARY, PROGRESS, PARTIAL, REPORT = "summary.json", "progress.json", "PARTIAL.txt", "report.html"
MODEL, POSTERIOR, LIVE, CHECKPOINT = "model.npz", "posterior.npz", "live.npz", "checkpoint.npz"
PERMUTED = "permutation.npz"
COHORT, INPUTS, WORK, PREVIOUS, ANSWERS = "cohort", "inputs", "work", "previous", "answers"
EARLIER = "earlier"  # what an earlier release made of the run, once it has been fitted again
COHORT_INDEX, DESIGN, ESTIMATES = f"{COHORT}/cohort.json", f"{WORK}/subjects.npz", f"{WORK}/estimates.npz"
PRIVATE, FIELDS = f"{WORK}/private.npz", f"{WORK}/noise_fields.npz"
# Each subject's weight and influence. The second name serves where the user's own table has the first.
SUBJECT_TABLES = ("subjects.tsv", "subject_weights.tsv")
TABLES = ("regions.tsv", "clusters.tsv", "peaks.tsv", "cluster_regions.tsv")
ENDINGS = (".nii.gz", ".L.func.gii", ".R.func.gii", ".dscalar.nii")
PERMUTATION_FILES = ("cluster_mass.tsv", *(name + ending for name in ("p_voxel", "p_tfce") for ending in ENDINGS))
# How each check's table begins.
CHECK_HEADERS = {"null_check.tsv": "repeat\twhole_brain_p\tn_selected\t", "sensitivity.tsv": "region\tThis run\t"}

# The files that readers find by their name, each with text that it has near its start.
ARCHIVE_MARK = "index.npy"
MARKS = dict.fromkeys(
    (MODEL, POSTERIOR, LIVE, CHECKPOINT, PERMUTED, DESIGN, ESTIMATES, PRIVATE, FIELDS), ARCHIVE_MARK
) | {
    SUMMARY: '"SBIOS run"',
    PROGRESS: '"seconds_left"',
    COHORT_INDEX: '"SBIOS cohort"',
}


def map_stems(settings: Settings) -> list[str]:
    """The main maps of a fit with these settings, which are all that formats 1 and 2 had."""
    stems = ["effect", "effect_selected", "effect_sd", "selected", "coverage", "mask", "mean", "t", "q", "mua_effect"]
    stems += ["adjusted_effect", "adjusted_se"]
    optional = {
        "pip": settings.offers.sampled,
        "truth": settings.truth is not None,
        "percent_change": settings.change is not None,
        "exceedance": settings.effect_size is not None and settings.offers.sampled,
    }
    return stems + [stem for stem, wanted in optional.items() if wanted]


def keeps_cohort(settings: Settings) -> bool:
    """Whether a run prepares its images in its own folder."""
    return settings.cohort is None and not (settings.table and Path(settings.table).is_dir())


def places(name: str) -> list[str]:
    """Where a result may lie: under its own name or, if a file of the user's has that, beside it."""
    path = PurePosixPath(name)
    own = list(SUBJECT_TABLES) if name == SUBJECT_TABLES[0] else [name]
    return own + [str(path.with_name(prefix + path.name)) for prefix in ("sbios_", "sbios2_", "sbios3_")]
