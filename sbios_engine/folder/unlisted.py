"""The files of a run that has no list of them: exactly those that its summary implies."""

import gzip
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from sbios_engine.errors import InputError
from sbios_engine.files import read_versioned
from sbios_engine.folder import names
from sbios_engine.folder.permutation_progress import PROGRESS_MARK
from sbios_engine.folder.stored import FORMAT, FORMAT_VERSION, SUBJECT_HEADER, read_model, read_summary, settings_of
from sbios_engine.ledger import Ledger, bears, is_inside
from sbios_engine.model import Model
from sbios_engine.result.maps import file_stem
from sbios_engine.scope import ANYWHERE
from sbios_engine.settings import Settings

_NOT_IN_FORMAT_1 = ("effect_selected", "adjusted_effect", "adjusted_se", "peaks.tsv", "cluster_regions.tsv")
_DESCRIPTION = slice(148, 228)  # of a NIfTI header
_HEADERS = (
    *(b"name\tsize\trlar\t", b"cluster\tsize\t", b"cluster\tx\t", b"cluster\tregion\tsize\t"),
    *(b"cluster\tfeature\t", b"node\t"),
)
# Files that a summary does not speak of, which are known by how they begin.
_SIGNED = {
    names.PARTIAL: "This run was stopped early. Its maps come from",
    names.REPORT: "<title>SBIOS report",
    **names.CHECK_HEADERS,
    **dict.fromkeys(names.SUBJECT_TABLES, SUBJECT_HEADER),
}


def adopt_run(ledger: Ledger) -> None:
    """List the run in the ledger's folder, and the one that it was replacing. The summary is listed last."""
    for home in (f"{names.PREVIOUS}/", ""):
        folder = ledger.folder / home
        try:
            summary = read_summary(folder)
            settings = settings_of(summary)
        except InputError:
            continue
        model = None
        with suppress(InputError):
            model = read_model(folder, ANYWHERE)
        signed = [name for name, text in _SIGNED.items() if (folder / name).is_file() and bears(folder / name, text)]
        results = [name for name in _results(folder, summary, settings, model) if _is_signed(folder / name)]
        ledger.adopt(home + name for name in [*signed, *results])
        ledger.adopt((home + name for name in _working_files(folder, settings, model)), mark="")
        for exposure in range(model.terms.n_exposures if model else 0):
            ledger.adopt([f"{home}{names.WORK}/permutations-{exposure}.npz"], names.ARCHIVE_MARK)
            ledger.adopt([f"{home}{names.WORK}/permutations-{exposure}.bin"], PROGRESS_MARK)
        state = [name for name in names.MARKS if name != names.COHORT_INDEX or names.keeps_cohort(settings)]
        for name in sorted(state, key=lambda name: name == names.SUMMARY):
            ledger.adopt([home + name], names.MARKS[name])


def _is_signed(path: Path) -> bool:
    """Whether a map or table looks as SBIOS writes them."""
    with suppress(OSError, EOFError, zlib.error):
        if path.suffix == ".gz":
            with gzip.open(path) as file:
                return b"SBIOS " in file.read(_DESCRIPTION.stop)[_DESCRIPTION]
        content = path.read_bytes()
        if path.name.endswith("features.tsv"):
            return content.startswith(b"name\t") and b"\tcoverage\tmask\t" in content
        return b"SBIOS " in content if path.suffix in (".gii", ".nii") else content.startswith(_HEADERS)
    return False


def _results(folder: Path, summary: dict[str, Any], settings: Settings, model: Model | None) -> Iterator[str]:
    if "files" in summary:
        yield from filter(is_inside, summary["files"])
        return
    exposures, design = summary.get("exposures", []), summary.get("design", [])
    if not exposures:
        return
    first_format = read_versioned(folder / names.SUMMARY, FORMAT, FORMAT_VERSION)["format_version"] == 1
    endings = list(model.space.files("", model.fits.coverage)) if model else [".nii.gz"]
    confounders = [
        f"confounders/{file_stem(column, name)}"
        for column, name in enumerate(design)
        if column >= len(exposures) and name != "intercept"
    ]
    for number, exposure in enumerate(exposures):
        stems, tables = names.map_stems(settings), list(names.TABLES)
        if number and "truth" in stems:
            stems.remove("truth")
        if "permutation_test" in exposure:
            stems += ["p_voxel", "p_tfce"]
            tables.append("cluster_mass.tsv")
        if first_format:
            stems = [stem for stem in stems if stem not in _NOT_IN_FORMAT_1]
            tables = [table for table in tables if table not in _NOT_IN_FORMAT_1]
        home = f"exposures/{file_stem(number, exposure['name'])}/" if number else ""
        yield from (home + table for table in tables)
        yield from (home + stem + ending for stem in [*stems, *confounders] for ending in endings)


def _working_files(folder: Path, settings: Settings, model: Model | None) -> Iterator[str]:
    """Those of the paper's samplers, of which there are some for each block."""
    if model is None or not settings.offers.published:
        return
    generations = [
        path.name for path in (folder / names.WORK).glob("imputed-*") if re.fullmatch(r"imputed-\d+", path.name)
    ]
    for block in range(len(model.basis.blocks)):
        yield from (f"{names.WORK}/projected/{block}.{kind}" for kind in ("images", "gaps", "counts"))
        yield from (f"{names.WORK}/{generation}/{block}.f32" for generation in generations)
