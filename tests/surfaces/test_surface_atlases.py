"""Which vertices a surface's regions hold, and what they are called."""

import nibabel as nib
import numpy as np
import pytest
from nibabel.cifti2 import LabelAxis
from scipy.sparse import coo_array, csgraph
from surfaces.sheets import COLUMN, DATA, FACES, ROW, V, cifti, cortex, frame_of, gifti, read, saved, write_mesh

from sbios_engine import fit

LEFT = frame_of(left=[gifti(row[:V]) for row in DATA])
BAND = ROW // 2  # seven bands of 28 vertices


def regions(folder, **options):
    atlas = read(LEFT, mesh=write_mesh(folder), **options)[1].atlas
    return {name: np.flatnonzero(atlas.labels == value) for value, name in atlas.names.items()}, atlas


def bands(folder, **options):
    found, atlas = regions(folder, **options)
    assert all(len(members) % 28 == 0 for members in found.values())
    return {name: np.unique(BAND[members]).tolist() for name, members in found.items()}, atlas


def packed(*numbers):
    return np.array(numbers, ">i4").tobytes()


def word(text):
    return packed(len(text) + 1) + text.encode() + b"\0"


@pytest.mark.parametrize("indexed", [True, False])
def test_an_annotation_is_named_by_its_colours(tmp_path, indexed):
    """The table skips indices and is out of order; one band is black, and two have colours that it lacks."""
    entries = [(7, "fusiform", 60), (0, "bankssts", 20), (3, "cuneus", 40), (4, "insula", 50), (9, "pole", 50)]
    colours = np.array([20, 0, 40, 30, 60, 999, 50])[BAND]
    table = packed(-2, 10) + word("lut") + packed(5) if indexed else packed(5) + word("lut")
    for index, name, red in entries:
        table += (packed(index) if indexed else b"") + word(name) + packed(red, 0, 0, 0)
    path = tmp_path / "lh.own.annot"
    path.write_bytes(packed(V, *np.c_[np.arange(V), colours][::-1].ravel(), 1) + table)
    expected = {"Left bankssts": [0], "Left cuneus": [2], "Left fusiform": [4], "Left insula or pole": [6]}
    assert bands(tmp_path, atlas=path)[0] == expected


def label_file(path, names, **maps):
    if path.name.endswith(".nii"):
        tables = [{key: (name, (0, 0, 0, 1)) for key, name in names.items()}] * len(maps)
        return saved(path, cifti(np.float32(list(maps.values())), LabelAxis(list(maps), tables), cortex("Left")))
    arrays = [nib.gifti.GiftiDataArray(np.int32(own), "label", meta={"Name": name}) for name, own in maps.items()]
    image = nib.GiftiImage(darrays=arrays)
    for key, name in names.items():
        image.labeltable.labels.append(nib.gifti.GiftiLabel(key))
        image.labeltable.labels[-1].label = name
    return saved(path, image)


@pytest.mark.parametrize("name", ["a.L.label.gii", "a.dlabel.nii"])
def test_vertices_with_no_label_are_in_no_region(tmp_path, name):
    names = {0: "L_???", 1: "V1", 2: "Unlabeled", 4: "R_V2", 5: "None"}
    found, atlas = bands(tmp_path, atlas=label_file(tmp_path / name, names, only=BAND - 1))
    assert found == {"Left V1": [2], "Left R_V2": [5]}
    assert "no label for its values 3" in atlas.warnings[0] and "lie in the other: R_V2" in atlas.warnings[1]


@pytest.mark.parametrize("name", ["a.L.label.gii", "a.dlabel.nii"])
def test_a_map_of_labels_is_chosen_by_name_or_number(tmp_path, name):
    path = label_file(tmp_path / name, {0: "???", 1: "one", 2: "two"}, coarse=BAND > 3, fine=2 * (BAND == 1))
    for selector in ("[fine]", "[1]"):
        assert bands(tmp_path, atlas=path.replace(".L.", ".{hemi}.") + selector)[0] == {"Left two": [1]}
    found, atlas = bands(tmp_path, atlas=path)
    assert found == {"Left one": [4, 5, 6]} and "of which the first is used" in atlas.notes[0]


def test_each_map_of_a_dlabel_has_its_own_table(tmp_path):
    maps = LabelAxis(["a", "b"], [{1: (name, (0, 0, 0, 1))} for name in ("Visual", "Default")])
    path = saved(tmp_path / "a.dlabel.nii", cifti(np.float32([BAND == 0, BAND == 1]), maps, cortex("Left")))
    assert bands(tmp_path, atlas=f"{path}[b]")[0] == {"Left Default": [1]}


def n_pieces(members):
    edges = coo_array((np.ones(FACES.size), (FACES.ravel(), np.roll(FACES, 1, axis=1).ravel())), (V, V)).tocsr()
    return csgraph.connected_components(edges[members][:, members], directed=False)[0]


@pytest.mark.parametrize("inside", [COLUMN % 3 != 1, (ROW % 2 == 0) | (COLUMN == 0), (ROW + COLUMN) % 5 > 1])
def test_patches_are_connected_within_any_mask(tmp_path, inside):
    found, _ = regions(tmp_path, mask=saved(tmp_path / "lh.mask.gii", gifti(inside)))
    assert np.array_equal(np.sort(np.concatenate(list(found.values()))), np.flatnonzero(inside))
    assert all(name.startswith("Left patch") and n_pieces(members) == 1 for name, members in found.items())


def test_many_specks_are_one_region_that_says_so(tmp_path):
    specks = (ROW % 2 == 0) & (COLUMN % 2 == 0) & (ROW > 5)
    found, _ = regions(tmp_path, mask=saved(tmp_path / "lh.mask.gii", gifti(specks | (ROW < 4))))
    assert np.array_equal(found.pop("Left scattered vertices"), np.flatnonzero(specks))
    assert all(n_pieces(members) == 1 for members in found.values())


def test_patches_stay_connected_where_the_data_have_gaps(tmp_path):
    frame = frame_of(left=[gifti(row[:V] * (COLUMN % 3 != 1)) for row in DATA])
    space = fit(frame, exposure="x", method="mua", mesh=write_mesh(tmp_path), workers=1).model.space
    assert len(space.voxels) == np.count_nonzero(COLUMN % 3 != 1)
    assert all(n_pieces(members) == 1 for members in np.split(space.voxels, space.region_starts[1:]))
