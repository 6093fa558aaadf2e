"""Picking one volume of a file by the end of its name, as AFNI and SPM write it."""

import re
from pathlib import Path
from typing import Any

import nibabel as nib

from sbios_engine.errors import InputError
from sbios_engine.inputs.images.files import Unreadable, Volume, is_afni, locate
from sbios_engine.inputs.tables.cells import some
from sbios_engine.inputs.tables.table import expand_home
from sbios_engine.scope import Scope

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
    labels = _labels(files[0])
    if labels.count(selector) != 1:
        cause = "several volumes" if selector in labels else "no volume"
        raise Unreadable(f"has {cause} labelled {selector}. Its labels are: {some(labels) or 'none'}")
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


def _labels(path: Path) -> list[str]:
    """AFNI keeps them in a .HEAD file, or in an extension of a NIfTI header."""
    try:
        header: Any = nib.load(path).header
        if is_afni(path):
            return list(header.get_volume_labels() or ())
        extensions = (one for one in getattr(header, "extensions", ()) if one.get_code() == _AFNI_EXTENSION)
        text = "".join(one.content.decode(errors="replace") for one in extensions)
    except Exception as error:  # each format's reader has exceptions of its own
        raise Unreadable(f"is damaged or not an image ({error})") from None
    found = re.search(r'atr_name="BRICK_LABS"[^>]*>([^<]*)<', text)
    return "".join(re.findall('"([^"]*)"', found[1])).split("~") if found else []
