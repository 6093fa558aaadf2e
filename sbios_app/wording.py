"""Numbers as people read them, and what they mean."""

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING

from sbios_engine.errors import InputError
from sbios_engine.folder.names import ANSWERS
from sbios_engine.settings import Settings
from sbios_engine.typed import plain_number

if TYPE_CHECKING:
    from sbios_engine.model import Model
    from sbios_engine.result.result import Result

BLANK = "–"
BOUNDED_P = ("whole_brain_p", "p_corrected")  # columns whose least value, 0.001, is only a bound
RULES = {
    "calibrated": "Calibrated: FDR against noise",
    "spatial": "Spatial: FDR, trimmed by PIP",
    "pip": "PIP above a threshold",
    "morris": "Morris: mean of 1 − PIP ≤ α",
    "match-mua": "Match voxelwise regression's count",
    "fdr": "FDR, voxel by voxel",
    "tfce": "TFCE: family-wise, by permutation",
}
_LABELS = {
    "min_cluster_size": "Smallest cluster",
    "out": "Save in",
    "warmup": "Warm-up",
    "pip_threshold": "PIP threshold",
} | {name: name.capitalize() for name in ("subjects", "noise", "observed", "size", "overlay", "permutations")}
_FLAG = re.compile(
    r"`sbios [^`]*`|"  # a command, which stays as it is
    r"(?<![^\s(])--(?P<name>[a-z]+(?:-[a-z]+)*)(?P<value> (?:none|plain|auto|value|missing|point|comma|aal)\b)?"
)


def number(value: float, digits: int = 3) -> str:
    """Significant digits, with a true minus sign, and a dash for NaN."""
    if not math.isfinite(value):
        return BLANK
    text = f"{value:,.0f}" if 10**digits <= abs(value) < 1e7 else f"{value + 0.0:.{digits}g}"
    return text.replace("-", "−")


def measure(value: float) -> str:
    """Like `number`, but keeping the zeros that show its precision."""
    return f"{value:#.3g}".replace("-", "−") if 0 < abs(value) < 99.9 else number(value)


def count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def cohort_size(model: "Model") -> str:
    n, groups = len(model.subjects), model.fits.groups
    return f"{count(n, 'image')} in {count(groups.count, 'group')}" if groups else count(n, "subject")


def run_name(folder: Path) -> str:
    """An answer's starts with its run's."""
    return f"{folder.parents[1].name} › {folder.name}" if folder.parent.name == ANSWERS else folder.name


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:.1f} GB" if n_bytes >= 1e9 else f"{max(n_bytes / 1e6, 1):.0f} MB"


def no_evidence(result: "Result", quantity: str) -> str:
    """What `quantity`, such as 'A PIP', shows where the data say nothing, under the run's own prior."""
    if result.learnt_prior:
        return f"{quantity} near 0 is a lack of evidence, not proof of no effect."
    if isinstance(result.settings.prior, str):
        return f"{quantity} near the prior map's value ({result.no_evidence:.2g} on average) means no evidence."
    return f"{quantity} near {result.no_evidence:.2g}, the prior, means no evidence."


def rlar_caveat(result: "Result") -> str:
    """Warn that the paper's samplers keep the paper's RLAR. Other methods get no text."""
    if not result.settings.offers.published:
        return ""
    return result.worded("RLAR is the paper's: δ is independent by voxel, so its intervals are too narrow.")


def parse_number(text: str | None, whole: bool = False) -> float | None:
    """A typed number, or None for an empty box. 1,000 is a thousand only where the number is `whole`."""
    if not text or not text.strip():
        return None
    plain = plain_number(text, whole)
    try:
        value = float(plain)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"“{text}” is not a number.")
    return value


def parse_numbers(text: str | None) -> tuple[float, ...]:
    """Numbers as people paste them: between commas, semicolons or spaces, in brackets or not."""
    return tuple(value for part in re.split(r"[,;\s()\[\]]+", text or "") if (value := parse_number(part)) is not None)


def caveat(result: "Result") -> str:
    """Why a result's maps are not final, in a word or two; empty if they are."""
    if result.provisional:
        return "Provisional: warm-up"
    if result.early:
        return "Not yet sampled"
    return "Partial" if result.partial else ""


def label(name: str) -> str:
    """A setting's name in the page."""
    return _LABELS.get(name) or name.replace("_", " ").capitalize()


def without_flags(text: str) -> str:
    """The engine's messages name options as the command line does. The page names its fields."""

    def named(match: re.Match[str]) -> str:
        name = (match["name"] or "").replace("-", "_")
        if name not in Settings.model_fields and name not in _LABELS:
            return match[0]
        return f"“{label(name)}{match['value'].replace(' ', ': ') if match['value'] else ''}”"

    return _FLAG.sub(named, text)
