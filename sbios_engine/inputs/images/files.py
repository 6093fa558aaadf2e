"""Which files make up an image, and whether they may be opened."""

import gzip
import hashlib
import html
import re
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sbios_engine.inputs.tables.table import IN_MEMORY
from sbios_engine.scope import Scope

SUFFIXES = (
    *(".nii.gz", ".nii", ".hdr", ".img", ".hdr.gz", ".img.gz", ".mgz", ".mgh"),
    *(".head", ".brik", ".brik.gz", ".mnc", ".mnc.gz", ".gii", ".gii.gz"),
)
AFNI_MATRICES = (".netcc", ".grid")
SEVERAL_MATRICES = (*AFNI_MATRICES, ".mat")  # files whose matrices have names
PROBTRACKX = "fdt_network_matrix"
_FEATURE_SUFFIXES = (".csv", ".tsv", ".txt", ".npy", ".1d", ".dat", ".stats", *SEVERAL_MATRICES)
HEMI = "{hemi}"
SPELLINGS = (("L", "R"), ("lh", "rh"), ("left", "right"), ("l", "r"))
# What a name may be completed with, in order. A pair is known by its header.
ENDINGS = (".nii.gz", ".nii", ".hdr", ".mgz", ".HEAD", ".mnc")
SURFACE_DATA = "holds surface data, where a volume is needed"
TRUNCATED = "is truncated: copy or make it again"
CURV_MAGIC = b"\xff\xff\xff"
_EXTERNAL = re.compile(rb"""ExternalFileName\s*=\s*(["'])(.*?)\1""")
_GIFTI_HEAD = 2**18  # bytes: a file whose arrays lie in another is far shorter
_OTHER_FORMATS = {
    (".dcm", ".ima"): "is DICOM: convert it with dcm2niix, and register it",
    (".par", ".rec"): "is Philips PAR/REC: convert it with dcm2niix, and register it",
    (".nrrd", ".nhdr"): "is NRRD: save it as NIfTI with 3D Slicer or ANTs' ConvertImage",
    (".mha", ".mhd"): "is an ITK MetaImage: save it as NIfTI with 3D Slicer or ANTs' ConvertImage",
    (".mif", ".mif.gz", ".mih"): "is an MRtrix image: make it NIfTI with mrconvert",
    (".vmp", ".vmr", ".vtc"): "is a BrainVoyager file: export it as NIfTI",
    (".mat", ".npy", ".npz"): (
        "is a MATLAB or NumPy array, which has no grid: save it as NIfTI with its affine, or a connectome as text"
    ),
    (".png", ".jpg", ".jpeg", ".tif", ".tiff"): "is a picture, which has no grid: use the map that it was drawn from",
}


class Unreadable(Exception):
    """Why one image can't be used, in words that follow its name. Callers gather these into an InputError."""


@dataclass(frozen=True, eq=False)
class Volume:
    """One map: a file, a volume of a 4D file, a nibabel image in memory, or one of those for each hemisphere."""

    files: tuple[Path, ...] = ()  # the one with the header first
    index: int | None = None  # in a 4D file, from 0
    image: Any = None
    last: bool = False  # no later volume of the file is used, so reading this one goes on to the file's checksum
    sides: tuple[tuple[str, "Volume"], ...] = ()  # ("L" or "R", its map), in place of the fields above
    variable: str | None = None  # in a file of several matrices, the name of this one

    @property
    def parts(self) -> tuple["Volume", ...]:
        return tuple(part for _, part in self.sides) or (self,)

    @property
    def name(self) -> str:
        if self.sides:
            return " and ".join(part.name for part in self.parts)
        name = str(self.files[0]) if self.files else self.image.get_filename() or IN_MEMORY
        if self.variable is not None:
            return f"{name}[{self.variable}]"
        return name if self.index is None else f"{name}, volume {self.index + 1}"

    def identity(self) -> str:
        if self.sides:
            return "\n".join(f"{side}: {part.identity()}" for side, part in self.sides)
        if self.files:
            return self.name
        arrays = getattr(self.image, "darrays", ())
        if any(array.ext_fname for array in arrays):  # which nibabel can't write
            return hashlib.sha256(b"".join(array.data.tobytes() for array in arrays)).hexdigest()
        if not hasattr(self.image, "affine"):  # GIFTI or CIFTI
            return hashlib.sha256(self.image.to_bytes()).hexdigest()
        data = np.ascontiguousarray(self.image.dataobj)
        digest = hashlib.sha256(repr((data.shape, data.dtype.str, np.asarray(self.image.affine).tolist())).encode())
        digest.update(data.data)
        return digest.hexdigest()


def image_suffix(name: str) -> str:
    """The ending that makes `name` an image's, as it is spelt there, or ""."""
    lower = name.lower()
    return next((name[-len(suffix) :] for suffix in SUFFIXES if lower.endswith(suffix)), "")


def holds_features(name: str) -> bool:
    """Whether a file's name is that of a matrix or a table, and not of an image."""
    lower = Path(name).name.lower()
    return lower.endswith(_FEATURE_SUFFIXES) or (PROBTRACKX in lower and not image_suffix(lower))


def image_stem(name: str) -> str:
    return name.removesuffix(image_suffix(name))


def sibling(path: Path, kind: str) -> Path:
    """The .hdr, .img or .mat file that goes with one half of a pair."""
    suffix = image_suffix(path.name)
    ending = kind + suffix[4:].lower()
    return path.with_name(image_stem(path.name) + (ending.upper() if suffix.isupper() else ending))


def is_pair(path: Path) -> bool:
    return image_suffix(path.name).lower().startswith((".hdr", ".img"))


def is_gifti(path: Path) -> bool:
    return image_suffix(path.name).lower().startswith(".gii")


def is_curv(path: Path) -> bool:
    """FreeSurfer's lh.thickness and its like have no extension."""
    try:
        with path.open("rb") as file:
            return file.read(3) == CURV_MAGIC
    except OSError:
        return False


def side_in_name(name: str) -> str | None:
    """The hemisphere, where a file's name has one of the usual marks for just one."""
    marks = re.findall(r"(?:^|[._-])(?:([lr])h|hemi-([LR]))(?=[._-])|\.([LR])\.", name)
    sides = {"".join(mark).upper() for mark in marks}
    return sides.pop() if len(sides) == 1 else None


def is_afni(path: Path) -> bool:
    return image_suffix(path.name).lower().startswith((".head", ".brik"))


def header_file(path: Path) -> Path:
    """The file that an image of two files is known by."""
    if is_afni(path):
        return path.with_name(image_stem(path.name) + (".HEAD" if image_suffix(path.name)[1].isupper() else ".head"))
    return sibling(path, ".hdr") if is_pair(path) else path


def is_file(path: Path, scope: Scope, field: str) -> bool:
    """Whether `path` is a regular file. One outside the scope is refused, there or not."""
    try:
        return scope.check(path, field).is_file()
    except OSError as error:
        raise Unreadable(f"can't be reached: {error.strerror}") from None


def locate(path: Path, scope: Scope, field: str) -> tuple[Path, ...]:
    """The files of the image at `path`, whose extension may be left off as FSL allows."""
    path = scope.check(path, field)
    if not image_suffix(path.name):
        if is_file(path, scope, field):
            if is_curv(path):
                return (path,)
            causes = (cause for endings, cause in _OTHER_FORMATS.items() if path.name.lower().endswith(endings))
            other = "is not NIfTI, Analyze, AFNI, MINC, GIFTI or FreeSurfer: convert it"
            raise Unreadable(next(causes, TRUNCATED if path.stat().st_size < len(CURV_MAGIC) else other))
        completed = [Path(str(path).removesuffix(".") + ending) for ending in ENDINGS]  # AFNI's names may end in a dot
        found = [one for one in completed if is_file(one, scope, field)]
        if len(found) > 1:
            raise Unreadable(f"could be {' or '.join(one.name for one in found)}: add the extension")
        path = found[0] if found else path
    if not is_file(path, scope, field):
        raise Unreadable("is a folder" if path.is_dir() else "does not exist")
    if is_afni(path):
        head = header_file(path)
        brick = head.with_suffix(".BRIK" if head.suffix.isupper() else ".brik")
        bricks = [one for one in (brick, Path(f"{brick}.gz")) if is_file(one, scope, field)]
        if not bricks or not is_file(head, scope, field):
            raise Unreadable(f"lacks its other half, {(head if bricks else brick).name}")
        return head, bricks[0]
    if is_gifti(path):
        return (path, *_beside_gifti(path, scope, field))
    if not is_pair(path):
        return (path,)
    pair = (sibling(path, ".hdr"), sibling(path, ".img"))
    for half in pair:
        if not is_file(half, scope, field):
            raise Unreadable(f"lacks its other half, {half.name}")
    orientation = sibling(path, ".mat")
    return (*pair, orientation) if is_file(orientation, scope, field) else pair


def _beside_gifti(path: Path, scope: Scope, field: str) -> list[Path]:
    """The files that a GIFTI file keeps its arrays in, as CAT12's do in a .dat."""
    opener: Any = gzip.open if path.name.lower().endswith(".gz") else open
    try:
        with opener(path, "rb") as file:
            head = file.read(_GIFTI_HEAD)
    except (OSError, EOFError, zlib.error):
        return []  # reading it will say what is wrong
    names = [html.unescape(name.decode(errors="replace")) for _, name in _EXTERNAL.findall(head) if name]
    for name in names:
        if (path.parent / name).parent != path.parent:
            raise Unreadable(f"keeps its values in {name}, and only a file beside it is read. Save it as one file")
        if not is_file(path.parent / name, scope, field):
            raise Unreadable(f"lacks its other half, {name}")
    return list(dict.fromkeys(path.parent / name for name in names))
