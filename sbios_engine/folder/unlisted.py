"""The files of a run that has no list of them: those that its summary implies, and that nobody has edited."""

import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

from sbios_engine.errors import InputError
from sbios_engine.files import read_versioned
from sbios_engine.folder import names
from sbios_engine.folder.homes import all_files
from sbios_engine.folder.permutation_progress import PROGRESS_MARK
from sbios_engine.folder.reader import RunReader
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
        signed = [name for name in signed if not name.endswith(".tsv") or _is_rectangular(folder / name)]
        ledger.adopt(home + name for name in [*signed, *_unedited(folder, summary, results)])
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


def _is_rectangular(path: Path) -> bool:
    """Of a table that can't be made again to compare, such as a check's, this shows an added line of remarks."""
    return len({line.count(b"\t") for line in path.read_bytes().splitlines()}) <= 1


def _unedited(folder: Path, summary: dict[str, Any], results: list[str]) -> Iterator[str]:
    """Yield those of the run's maps and tables that still hold what its model and its draws give."""
    made: dict[str, bytes] = {}
    with suppress(InputError):
        if result := RunReader(folder).snapshot().result:
            made = {summary.get("written_as", {}).get(name, name): data for name, data in all_files(result).items()}
    for name in results:
        is_table = name.endswith(".tsv")
        if name not in made:  # the model is damaged, and the file's form is all that there is to go by
            if not is_table or _is_rectangular(folder / name):
                yield name
            continue
        stored, agrees = (folder / name).read_bytes(), False
        with suppress(Exception):  # whatever can't be read is not as we wrote it
            agrees = _same_table(stored, made[name]) if is_table else _same_map(name, stored, made[name])
        if agrees:
            yield name


def _same_table(stored: bytes, made: bytes) -> bool:
    """An earlier release may have written fewer columns."""
    old, new = (pd.read_csv(io.BytesIO(data), sep="\t") for data in (stored, made))
    return len(old) == len(new) and all(
        _close(old[name].to_numpy(), new[name].to_numpy())
        if old[name].dtype.kind == "f"
        else old[name].equals(new[name])
        for name in old
    )


def _same_map(name: str, stored: bytes, made: bytes) -> bool:
    def values(data: bytes) -> np.ndarray:
        if name.endswith(".gii"):
            return np.asarray(nib.GiftiImage.from_bytes(data).agg_data())
        if name.endswith(".gz"):
            return nib.Nifti1Image.from_bytes(gzip.decompress(data)).get_fdata()
        return nib.Cifti2Image.from_bytes(data).get_fdata()

    return stored == made or _close(values(stored), values(made))


def _close(old: np.ndarray, new: np.ndarray) -> bool:
    """Another machine may round otherwise."""
    tiny = 1e-6 * np.abs(new[np.isfinite(new)]).max(initial=0)
    return old.shape == new.shape and np.allclose(old, new, rtol=1e-4, atol=tiny, equal_nan=True)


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
