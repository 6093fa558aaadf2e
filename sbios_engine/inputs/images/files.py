"""Which files make up an image, and whether they may be opened."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.inputs.tables.table import IN_MEMORY, expand_home
from sbios_engine.scope import Scope

SUFFIXES = (".nii.gz", ".nii", ".hdr", ".img", ".hdr.gz", ".img.gz", ".mgz", ".mgh")
SURFACE_DATA = "holds surface data (CIFTI or GIFTI), and SBIOS needs volumes: export it as NIfTI"


class Unreadable(Exception):
    """Why one image can't be used, in words that follow its name. Callers gather these into an InputError."""


@dataclass(frozen=True, eq=False)
class Volume:
    """One 3D image: a file, a volume of a 4D file, or a nibabel image in memory."""

    files: tuple[Path, ...] = ()  # the one with the header first
    index: int | None = None  # in a 4D file, from 0
    image: Any = None
    last: bool = False  # no later volume of the file is used, so reading this one goes on to the file's checksum

    @property
    def name(self) -> str:
        name = str(self.files[0]) if self.files else self.image.get_filename() or IN_MEMORY
        return name if self.index is None else f"{name}, volume {self.index + 1}"

    def identity(self) -> str:
        if self.files:
            return self.name
        data = np.ascontiguousarray(self.image.dataobj)
        digest = hashlib.sha256(repr((data.shape, data.dtype.str, np.asarray(self.image.affine).tolist())).encode())
        digest.update(data.data)
        return digest.hexdigest()


def image_suffix(name: str) -> str:
    """The ending that makes `name` an image's, as it is spelt there, or ""."""
    lower = name.lower()
    return next((name[-len(suffix) :] for suffix in SUFFIXES if lower.endswith(suffix)), "")


def image_stem(name: str) -> str:
    return name.removesuffix(image_suffix(name))


def sibling(path: Path, kind: str) -> Path:
    """The .hdr, .img or .mat file that goes with one half of a pair."""
    suffix = image_suffix(path.name)
    ending = kind + suffix[4:].lower()
    return path.with_name(image_stem(path.name) + (ending.upper() if suffix.isupper() else ending))


def is_pair(path: Path) -> bool:
    return image_suffix(path.name).lower().startswith((".hdr", ".img"))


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
            surface = path.name.lower().endswith((".gii", ".gii.gz"))
            raise Unreadable(SURFACE_DATA if surface else "is not .nii, .nii.gz, .hdr/.img or .mgz: convert it")
        completed = [Path(f"{path}{suffix}") for suffix in (".nii.gz", ".nii", ".hdr", ".mgz")]
        found = [other for other in completed if is_file(other, scope, field)]
        if len(found) > 1:
            raise Unreadable(f"could be {' or '.join(other.name for other in found)}: add the extension")
        path = found[0] if found else path
    if not is_file(path, scope, field):
        raise Unreadable("is a folder" if path.is_dir() else "does not exist")
    if not is_pair(path):
        return (path,)
    pair = (sibling(path, ".hdr"), sibling(path, ".img"))
    for half in pair:
        if not is_file(half, scope, field):
            raise Unreadable(f"lacks its other half, {half.name}")
    orientation = sibling(path, ".mat")
    return (*pair, orientation) if is_file(orientation, scope, field) else pair


def single_volume(source: Any, scope: Scope, field: str) -> Volume:
    """A path or a nibabel image that an option gave."""
    if not isinstance(source, str | Path):
        return Volume(image=source)
    try:
        return Volume(locate(expand_home(source), scope, field))
    except Unreadable as cause:
        raise InputError(f"{source} {cause}.", field) from None
