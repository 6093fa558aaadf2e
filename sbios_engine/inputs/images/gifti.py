"""GIFTI files: their arrays, which may lie in a file beside them, and what they say of hemispheres."""

import gzip
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from defusedxml import ElementTree
from nibabel.gifti.parse_gifti_fast import GiftiImageParser

from sbios_engine.inputs.images.files import Unreadable
from sbios_engine.inputs.images.inflate import MAGIC
from sbios_engine.space.mesh import SIDES

BOTH = "LR"  # as a side: one array for the two hemispheres

_GEOMETRY = [nib.nifti1.intent_codes.code[name] for name in ("pointset", "triangle")]


def read_gifti(files: Sequence[Path]) -> nib.GiftiImage:
    """`files` are as `locate` gives them. No other is opened, whatever the XML names."""
    path, *beside = files
    content = path.read_bytes()
    content = gzip.decompress(content) if content.startswith(MAGIC) else content
    if not beside:
        return nib.GiftiImage.from_bytes(content)
    for array in ElementTree.fromstring(content).iter("DataArray"):
        name = array.get("ExternalFileName", "")
        if name and path.parent / name not in beside:
            raise Unreadable(f"keeps its values in {name}, which is not a file beside it")
    stream, parser = io.BytesIO(content), GiftiImageParser(mmap=False)
    stream.name = str(path)
    try:
        parser.parse(fptr=stream)
    except ValueError:
        names = " or ".join(file.name for file in beside)
        raise Unreadable(f"keeps its values in {names}, which is truncated: copy or make it again") from None
    return parser.img


def value_arrays(image: nib.GiftiImage) -> list[Any]:
    """CAT12 keeps a subject's mesh in the same file as the values."""
    return [array for array in image.darrays if array.intent not in _GEOMETRY]


def map_names(image: nib.GiftiImage) -> list[str]:
    """One for each map, of which an array may hold several."""
    arrays = value_arrays(image)
    return [array.meta.get("Name", "") for array in arrays for _ in range(array.data[0].size)]


def tagged_structure(image: nib.GiftiImage) -> str:
    tags = (part.meta.get("AnatomicalStructurePrimary") for part in (image, *image.darrays))
    return next(filter(None, tags), "")


def tagged_side(image: nib.GiftiImage) -> str | None:
    """L, R or BOTH."""
    tags = (part.meta.get("AnatomicalStructurePrimary", "").lower() for part in (image, *image.darrays))
    sides = ("".join(side for side, word in SIDES.items() if word.lower() in tag) for tag in tags)
    return next(filter(None, sides), None)


def description(image: nib.GiftiImage) -> str:
    """The metadata, without the history of commands, which names the spaces that the data have left too."""
    entries = (entry for part in (image, *image.darrays[:3]) for entry in part.meta.items())
    history = ("provenance", "directory", "command", "history", "user")
    return " ".join(str(text) for key, text in entries if not any(word in key.lower() for word in history))


def halves(points: np.ndarray, faces: np.ndarray) -> dict[str, slice] | None:
    """Each hemisphere's vertices, if a mesh is two runs of them that no triangle joins."""
    size = len(points)
    begun, ended = (np.bincount(corner, minlength=size) for corner in (faces.min(axis=1), faces.max(axis=1)))
    cuts = np.flatnonzero(np.cumsum(begun - ended) == 0) + 1
    cuts = cuts[(cuts > size / 4) & (cuts < 3 * size / 4)]
    if len(cuts) != 1:
        return None
    first, second = slice(0, int(cuts[0])), slice(int(cuts[0]), size)
    if points[first, 0].mean() > points[second, 0].mean() + points[first, 0].std():
        return {"L": second, "R": first}
    return {"L": first, "R": second}
