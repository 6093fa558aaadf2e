"""Picking one volume of a file by the end of its name, as AFNI and SPM write it."""

import re
from pathlib import Path
from typing import Any

import nibabel as nib

from sbios_engine.errors import InputError
from sbios_engine.inputs.images import cifti, gifti
from sbios_engine.inputs.images.files import HEMI, SPELLINGS, Unreadable, Volume, is_afni, is_gifti, locate
from sbios_engine.inputs.tables.cells import some
from sbios_engine.inputs.tables.table import expand_home
from sbios_engine.scope import Scope
from sbios_engine.typed import flag, pair_of

_SPM = re.compile(r"(.+\.(?:nii|img|gz)),([1-9][0-9]{0,8})")  # counts from 1
_AFNI = re.compile(r"""(.+?)(['"]?)\[([^/]+)\]\2""")  # counts from 0, or names a label
_AFNI_EXTENSION = 4


def split_selector(text: str) -> tuple[str, str | None]:
    """(the file's name, the volume as a label or a number from 0)"""
    text = text[1:-1] if text.startswith("'") and text.endswith("]'") else text
    if spm := _SPM.fullmatch(text):
        return spm[1], str(int(spm[2]) - 1)
    afni = _AFNI.fullmatch(text)
    return (afni[1], afni[3]) if afni else (text, None)


def selected(path: Path, selector: str | None, scope: Scope, field: str) -> Volume:
    """Raises Unreadable."""
    files = locate(path, scope, field)
    if selector is None:
        return Volume(files)
    if re.fullmatch("[0-9]{1,9}", selector):
        return Volume(files, int(selector))
    if re.fullmatch(r"[0-9$.,()]+", selector):
        raise Unreadable(f"has the selector [{selector}], where the number or label of one volume is needed")
    labels = _labels(files)
    if labels.count(selector) != 1:
        cause = "several volumes" if selector in labels else "no volume"
        raise Unreadable(f"has {cause} labelled {selector}. Its labels are: {some(filter(None, labels)) or 'none'}")
    return Volume(files, labels.index(selector))


def single_volume(source: Any, scope: Scope, field: str) -> Volume:
    """A path or a nibabel image that an option gave."""
    if not isinstance(source, str | Path):
        return Volume(image=source)
    name, selector = split_selector(str(source))
    try:
        return selected(expand_home(name), selector, scope, field)
    except Unreadable as cause:
        raise InputError(f"{source} {cause}.", field) from None


def spellings(text: str) -> list[list[str]]:
    """The names that `text` may stand for: each choice is a left and a right, or the one name."""
    return [[text.replace(HEMI, mark) for mark in marks] for marks in SPELLINGS] if HEMI in text else [pair_of(text)]


def each_side(text: str, sides: str, scope: Scope, field: str) -> dict[str, Path]:
    """The file for each of `sides`, from LEFT,RIGHT, a name with {hemi}, or the one file of one hemisphere."""
    for names in spellings(text):
        paths = [scope.check(expand_home(name), field) for name in names]
        found = dict(zip("LR" if paths[1:] else sides, paths, strict=False))
        if all(side in found and found[side].is_file() for side in sides):
            return {side: found[side] for side in sides}
    wanted = "a file for each hemisphere, as LEFT,RIGHT or with {hemi} in its name" if sides[1:] else "a file"
    raise InputError(f"{flag(field)} needs {wanted}, and {text} does not give that. Check the paths.", field)


def on_sides(source: Any, sides: str, scope: Scope, field: str) -> Volume:
    """A map on a surface that an option gave. A selector at the end holds for both hemispheres."""
    if not isinstance(source, str | Path):
        return Volume(image=source)
    text, selector = split_selector(str(source))
    if spellings(text) == [[text]]:
        return single_volume(source, scope, field)
    ending = "" if selector is None else f"[{selector}]"
    paths = each_side(text, sides, scope, field).items()
    return Volume(sides=tuple((side, single_volume(f"{path}{ending}", scope, field)) for side, path in paths))


def _labels(files: tuple[Path, ...]) -> list[str]:
    """The names of a file's maps. AFNI keeps them in a .HEAD file, or in an extension of a NIfTI header."""
    path = files[0]
    try:
        if is_gifti(path):
            return gifti.map_names(gifti.read_gifti(files))
        if cifti.is_cifti(Volume(files)):
            return cifti.map_names(path)
        header: Any = nib.load(path).header
        if is_afni(path):
            return list(header.get_volume_labels() or ())
        extensions = (one for one in getattr(header, "extensions", ()) if one.get_code() == _AFNI_EXTENSION)
        text = "".join(one.content.decode(errors="replace") for one in extensions)
    except Exception as error:  # each format's reader has exceptions of its own
        raise Unreadable(f"is damaged or not an image ({error})") from None
    found = re.search(r'atr_name="BRICK_LABS"[^>]*>([^<]*)<', text)
    return "".join(re.findall('"([^"]*)"', found[1])).split("~") if found else []
