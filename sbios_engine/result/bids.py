"""A run's maps and tables as a BIDS derivatives folder. Nothing in it is about one subject."""

import re
import unicodedata
from collections.abc import Iterator
from itertools import count
from typing import Any

import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.files import json_bytes, table_text
from sbios_engine.result import maps
from sbios_engine.result.result import Result
from sbios_engine.result.sentences import own_finding
from sbios_engine.result.versions import version_of

_FOLDER = "group"
_SPOKEN = {"-": " minus ", "+": " plus ", ">": " gt ", "<": " lt "}
_IN_UNITS = (
    *("effect", "effect_selected", "effect_low", "effect_high", "mua_effect"),
    *("adjusted_effect", "adjusted_se", "local_effect", "local_se"),
)
_FROM_A_TEST = ("z", "p", "q", "p_voxel", "p_tfce")
_PLAIN = "by least squares at each voxel"
_DESCRIPTIONS = {
    "t": f"Student's t, {_PLAIN}.",
    "F": f"The joint test's F, {_PLAIN}.",
    "z": f"The z of the test {_PLAIN}.",
    "p": f"The uncorrected p of the test {_PLAIN}. It is 1 outside the mask.",
    "q": "That p after Benjamini-Hochberg. It is 0 outside the mask.",
    "pip": "The posterior probability that the voxel has an effect.",
    "selected": "1 where the selection rule holds.",
    "effect_selected": "The effect where it is selected, and 0 elsewhere.",
    "mua_effect": f"The estimate {_PLAIN}.",
    "adjusted_effect": "The unshrunk estimate, with subjects weighted.",
    "adjusted_se": "The standard error of the unshrunk estimate.",
    "local_effect": "The unshrunk estimate, less the variation that the whole brain shares.",
    "local_se": "The standard error of the local estimate.",
    "effect_low": "The lower edge of a band on the unshrunk estimate that holds at all voxels at once.",
    "effect_high": "The upper edge of a band on the unshrunk estimate that holds at all voxels at once.",
    "cohens_d": f"The estimate over the residual standard deviation, {_PLAIN}.",
    "partial_r": f"The partial correlation, {_PLAIN}.",
    "partial_r2": f"The partial R², {_PLAIN}.",
    "p_voxel": "The family-wise corrected p by permutation, for each voxel. It is 1 outside the mask.",
    "p_tfce": "The family-wise corrected p by permutation, for TFCE. It is 1 outside the mask.",
}


def bids_files(run: Result) -> dict[str, bytes]:
    """Return the maps, tables and sidecars of every exposure and joint test, by their paths."""
    if run.provisional:
        raise InputError("This run's maps come from warm-up, and must not be reported. Finish it with `sbios resume`.")
    run.model.terms.require_shareable()
    files = {"dataset_description.json": json_bytes(_dataset())}
    # BIDS has no rule for group statistics yet, so a validator has to be told to pass over them.
    files[".bidsignore"] = f"/{_FOLDER}/\n".encode()
    files |= _map_files(run, "mask", "", "mask", {"Description": "The analysis mask."})
    taken: set[str] = set()
    for result in (*run.each_exposure, *run.joint_tests):
        label = _free_label(result.exposure_name, taken)
        files |= _contrast_files(result, f"contrast-{label}_")
    return files


def _contrast_files(result: Result, entities: str) -> dict[str, bytes]:
    about = {
        "Contrast": result.exposure_name,
        "Method": result.settings.method,
        "DesignColumns": result.model.terms.names,
        "NumberOfImages": len(result.model.subjects),
        "Partial": result.partial,
    }
    if groups := result.model.fits.groups:
        about |= {"GroupedBy": result.model.terms.sites or result.settings.groups, "NumberOfGroups": int(groups.count)}
    if result.sampled:
        about["Convergence"] = result.verdict.headline
    selection = {"Finding": result.worded(own_finding(result)), "SelectionRule": result.rule_text}
    files: dict[str, bytes] = {}
    for name, description in _described(result).items():
        stem = f"{entities}stat-{_camel(name)}_"
        sidecar = about | {"Description": result.worded(description)}
        if name in _IN_UNITS:
            sidecar["Units"] = result.units
        if name in ("t", "F"):
            sidecar["MedianDegreesOfFreedom"] = float(np.median(result.plain_test.df))
        if "selected" in name:
            sidecar |= selection
        if name in _FROM_A_TEST:
            sidecar |= _sides(result, name)
        files |= _map_files(result, name, stem, "statmap", sidecar)
    for table in (result.clusters, result.regions):
        files[f"{_FOLDER}/{entities}{table.__name__}.tsv"] = table_text(table(), missing="n/a").encode()
        files[f"{_FOLDER}/{entities}{table.__name__}.json"] = json_bytes(about | selection)
    return files


def _described(result: Result) -> dict[str, str]:
    effect = "The posterior mean of β·δ" if result.sampled else "The unshrunk estimate"
    if result.shows_local_effect:
        effect += ", less the variation that the whole brain shares"
    found = {"effect": f"{effect}."}
    if "effect_sd" in result.map_names:
        found["variance"] = "The variance of the effect map."
    return found | {name: text for name, text in _DESCRIPTIONS.items() if name in result.map_names}


def _sides(result: Result, name: str) -> dict[str, Any]:
    """Say which effects count against the null. An F and the permutation test count those of either sign."""
    side = 0 if result.joint or name in maps.CORRECTED else result.plain_test.side
    return {"TwoSided": not side, "Alternative": {0: "two-sided", 1: "greater", -1: "less"}[side]}


def _map_files(
    result: Result, name: str, entities: str, suffix: str, sidecar: dict[str, Any]
) -> Iterator[tuple[str, bytes]]:
    """Yield each of a map's files, and a sidecar of the same name."""
    values = result.values("effect_sd") ** 2 if name == "variance" else result.values(name)
    space = result.model.space
    for ending, content in space.files("", values, *maps.labelling(result, name)).items():
        place, own = space.grid.placement(ending, space.in_mni), dict(sidecar)
        labels = {"hemi": place.hemisphere, "space": place.space, "den": place.density and place.density[0]}
        start = f"{_FOLDER}/" + "".join(f"{key}-{label}_" for key, label in labels.items() if label)
        if place.density:
            own["Density"] = {str(place.density[0]): place.density[1]}
        if place.needs_reference:
            own["SpatialReference"] = f"bids::{start}mask{place.extension}"
        yield f"{start}{entities}{suffix}{place.extension}", content
        yield f"{start}{entities}{suffix}.json", json_bytes(own)


def _free_label(name: str, taken: set[str]) -> str:
    """Labels differ by more than case, which some file systems ignore. It joins `taken`."""
    stem = _camel(name.translate(str.maketrans(_SPOKEN)))[:80] or "exposure"
    labels = (stem if n == 1 else f"{stem}{n}" for n in count(1))
    label = next(label for label in labels if label.lower() not in taken)
    taken.add(label.lower())
    return label


def _camel(name: str) -> str:
    if name == "F":
        return name
    words = re.findall(r"[A-Za-z0-9]+", unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode())
    return "".join(word.title() if position else word.lower() for position, word in enumerate(words))


def _dataset() -> dict[str, Any]:
    generator = {"Name": "SBIOS", "Description": "Regression of brain images on scalar variables."}
    generator["Version"] = version_of("sbios")
    return {"Name": "SBIOS results", "BIDSVersion": "1.9.0", "DatasetType": "derivative", "GeneratedBy": [generator]}
