"""A surface atlas's files: FreeSurfer's .annot, GIFTI's .label.gii and CIFTI's .dlabel.nii."""

import io
import re
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.inputs.atlases.region_names import Names
from sbios_engine.inputs.images import cifti, gifti
from sbios_engine.inputs.images.files import Unreadable, Volume, is_gifti, side_in_name
from sbios_engine.inputs.images.selectors import each_side, selected, spellings, split_selector
from sbios_engine.inputs.images.vertices import VertexReader
from sbios_engine.inputs.tables.cells import some
from sbios_engine.scope import Scope
from sbios_engine.space.mesh import Mesh

_ENDINGS = re.compile(r"^[lr]h\.|(\.[LR])?\.(annot|label\.gii|dlabel\.nii|gii)$")


@dataclass(frozen=True, eq=False)
class Labels:
    name: str
    values: np.ndarray  # (mesh.size,) whole numbers, or NaN
    tables: list[Names]  # for each of the mesh's surfaces, and then its subcortex
    notes: list[str]


def read_labels(text: str, mesh: Mesh, scope: Scope) -> Labels:
    """`text` is one file, LEFT,RIGHT or a name with {hemi}, and may end with a selector."""
    text, selector = split_selector(text)
    sides = "".join(surface.side for surface in mesh.surfaces)
    if spellings(text) == [[text]]:
        paths = {"": each_side(text, sides[0], scope, "atlas")[sides[0]]}
    else:
        paths = each_side(text, sides, scope, "atlas")
    values, tables, notes = np.full(mesh.size, np.nan), [], []
    for side, path in paths.items():
        try:
            volume, names, maps = _open(path, selector, scope)
            own = VertexReader(mesh).read(Volume(sides=((side, volume),)) if side else volume, whole=True)
            if (own % 1 > 0).any():
                raise Unreadable("has values that are not whole numbers")
        except InputError:
            raise
        except Unreadable as cause:
            raise InputError(f"The atlas {path} {cause}.", "atlas") from None
        except Exception as error:  # each format's reader has exceptions of its own
            raise InputError(f"{path} can't be read as .annot, .label.gii or .dlabel.nii ({error}).", "atlas") from None
        values = np.fmax(values, own)
        tables.append(names)
        if len(maps) > 1 and selector is None:
            notes.append(
                f"{path.name} has {len(maps)} maps ({some(maps)}), of which the first is used. "
                "To pick another, end --atlas with its name or its number from 0, in brackets."
            )
    tables += tables[-1:] * (len(sides) + 1 - len(tables))
    return Labels(_ENDINGS.sub("", path.name) + ("" if selector is None else f"[{selector}]"), values, tables, notes)


def label_volume(text: str, scope: Scope) -> Volume:
    """The same files as one map, which tells their mesh."""
    text, selector = split_selector(text)
    paths = each_side(text, "L" if spellings(text) == [[text]] else "LR", scope, "atlas")
    try:
        volumes = {side: _open(path, selector, scope)[0] for side, path in paths.items()}
    except Exception as error:  # each format's reader has exceptions of its own
        raise InputError(f"{text} can't be read as .annot, .label.gii or .dlabel.nii ({error}).", "atlas") from None
    return Volume(sides=tuple(volumes.items())) if len(volumes) > 1 else volumes["L"]


def _open(path: Path, selector: str | None, scope: Scope) -> tuple[Volume, Names, list[str]]:
    """(the map of labels, their names, the names of all the file's maps)"""
    if path.suffix.lower() == ".annot":
        if selector not in (None, "0"):
            raise Unreadable(f"has one map, so leave out [{selector}]")
        values, names = read_annot(path)
        tag = {"L": "CortexLeft", "R": "CortexRight"}.get(side_in_name(path.name) or "", "")
        meta = nib.gifti.GiftiMetaData(AnatomicalStructurePrimary=tag)
        return Volume(image=nib.GiftiImage(meta=meta, darrays=[nib.gifti.GiftiDataArray(values)])), names, []
    volume = selected(path, selector or "0", scope, "atlas")
    if is_gifti(path):
        image = gifti.read_gifti(volume.files)
        names = {label.key: getattr(label, "label", None) or "" for label in image.labeltable.labels}
        return volume, names, gifti.map_names(image)
    axis = cifti.whole_cifti(path.read_bytes()).header.get_axis(0)
    index = volume.index or 0
    if index >= len(axis):
        raise Unreadable(f"has no map [{index}]. Its maps, counted from 0, are: {some(axis.name.tolist())}")
    return volume, {key: name for key, (name, _) in axis.label[index].items()}, axis.name.tolist()


def read_annot(path: Path) -> tuple[np.ndarray, Names]:
    """(each vertex's index in the colour table or NaN, the names by index)

    nibabel lists the names without their indices, and gives a colour that the table lacks to the next region.
    """
    stream = io.BytesIO(path.read_bytes())

    def numbers(count: int) -> np.ndarray:
        content = stream.read(4 * count)
        if len(content) != 4 * count:
            raise Unreadable("is truncated, or has no colour table")
        return np.frombuffer(content, ">i4").astype(np.int64)

    def number() -> int:
        return int(numbers(1)[0])

    def word() -> str:
        return stream.read(number()).partition(b"\0")[0].decode(errors="replace")

    vertices, colours = numbers(2 * number()).reshape(-1, 2).T
    _, count = numbers(2).tolist()
    indexed = count < 0  # minus the version: the first has no indices
    if indexed:
        number()  # the highest index
    word()  # where the table came from
    values, names, owners = np.full(len(vertices), np.nan, np.float32), {}, {0: -1}  # black is no label
    for position in range(number() if indexed else count):
        index = number() if indexed else position
        name, colour = word(), int(numbers(4)[:3] @ [1, 2**8, 2**16])
        owner = owners.setdefault(colour, index)
        if owner == index:
            values[vertices[colours == colour]], names[index] = index, name
        elif colour and names[owner] != name:
            names[owner] += f" or {name}"  # the file can't tell them apart
    return values, names
