"""What every kind of geometry must do. A new kind adds an example here."""

import pickle

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial.distance import pdist
from surfaces.sheets import FACES, POINTS, V

from sbios_app.figures.surfaces import SCENES, scene_on
from sbios_engine import archive
from sbios_engine.inputs.readers.registry import READERS, reader_of
from sbios_engine.scope import ANYWHERE
from sbios_engine.space.connectome import Connectome
from sbios_engine.space.geometry import Geometry
from sbios_engine.space.grid import Grid
from sbios_engine.space.kinds import KINDS
from sbios_engine.space.mesh import CORTEX, SIDES, Grayordinates, Mesh, Surface
from sbios_engine.space.parcels import ParcelMap, Parcels
from sbios_engine.space.space import Space
from sbios_engine.space.tracts import Tracts


def mesh(cifti=None):
    flat = np.zeros(V)
    surfaces = (
        Surface(side, points, FACES, points, flat, flat > 0, points, f"Cortex{SIDES[side]}")
        for side, points in zip("LR", POINTS.values(), strict=True)
    )
    return Mesh("sheets", tuple(surfaces), False, cifti)


def grayordinates():
    grid, deep = Grid.of((5, 4, 4), np.diag([3.0, 3, 3, 1])), np.arange(80)
    structures = (*CORTEX.values(), "CIFTI_STRUCTURE_THALAMUS_RIGHT")
    indices = np.column_stack(np.unravel_index(deep, grid.shape))
    return Grayordinates(np.arange(2 * V + 80), np.repeat([0, 1, 2], [V, V, 80]), structures, grid, deep, indices)


def tracts():
    """The second lacks two nodes."""
    tract, step = np.repeat([0, 1], [100, 40]), np.r_[:100, :20, 22:42]
    return Tracts(tuple(f"t{t}_{s}" for t, s in zip(tract, step, strict=True)), ("t0", "t1"), tract, step + 1.0, step)


EXAMPLES = {
    "3D grid": Grid.of((7, 6, 5), np.diag([2.0, 2, 2, 1])),
    "2D grid": Grid.of((13, 11), np.diag([2.0, 2, 5, 1])),
    "LAS grid": Grid.of((7, 6, 5), nib.affines.from_matvec(np.diag([-2.0, 2, 2]), [30, -8, 4])),
    "mesh": mesh(),
    "CIFTI with subcortex": mesh(grayordinates()),
    "profiles": tracts(),
    "regions": Parcels(tuple(f"region {i}" for i in range(30))),
    "regions on a mesh": Parcels(
        tuple("abcdefghijklmnopqrst"), ParcelMap(mesh(), np.arange(60), np.arange(60) // 3, False)
    ),
    "edges": Connectome(tuple(f"n{i}" for i in range(12)), ("A", "B"), np.arange(12) % 2),
}
IN_A_LINE = [name for name, one in EXAMPLES.items() if one.is_image or name == "profiles"]  # which have distances
WITH_NEIGHBOURS = [*IN_A_LINE, "edges"]


@pytest.fixture(params=EXAMPLES)
def geometry(request):
    return EXAMPLES[request.param]


@pytest.fixture
def voxels(geometry):
    """A mask with holes, in no order."""
    return np.random.default_rng(0).permutation(geometry.size)[: geometry.size * 4 // 5]


def adjacency(table):
    rows, columns = np.nonzero(table >= 0)
    return sparse.coo_array((np.ones(len(rows)), (rows, table[rows, columns])), (len(table),) * 2).toarray() > 0


def test_every_kind_has_an_example_a_reader_and_a_picture():
    assert set(KINDS) == {type(one) for one in EXAMPLES.values()} == set(READERS) == set(SCENES)


def test_it_offers_the_whole_protocol(geometry):
    assert [name for name in vars(Geometry) if name[0] != "_" and not hasattr(geometry, name)] == []
    assert np.prod(geometry.shape) == np.prod(geometry.file_shape) == geometry.size
    assert len(set(geometry.nouns)) == 2 and geometry.phrases.headline and geometry.tfce_extent > 0


def test_it_matches_only_itself_when_stored_or_sent(geometry, voxels, tmp_path):
    space = Space(geometry, voxels, np.zeros(len(voxels), int), ("all",), "none", False)
    archive.save(tmp_path / "space.npz", space, durable=False)
    for copy in (archive.load(tmp_path / "space.npz", Space).grid, pickle.loads(pickle.dumps(geometry))):
        assert type(copy) is type(geometry)
        assert [one for one in EXAMPLES.values() if one.matches(copy)] == [geometry]
        assert all(map(np.array_equal, copy.fingerprint(), geometry.fingerprint()))


@pytest.mark.parametrize("corners", [False, True])
def test_neighbours_are_mutual_and_near_and_make_the_components(geometry, voxels, corners):
    touching = adjacency(geometry.neighbours(voxels, corners=corners))
    assert np.array_equal(touching, touching.T) and not touching.diagonal().any()
    whole = adjacency(geometry.neighbours(np.arange(geometry.size), corners=corners))
    assert np.array_equal(touching, whole[np.ix_(voxels, voxels)])
    points, (first, second) = geometry.to_mm(voxels), np.nonzero(touching)
    steps = np.linalg.norm(points[first] - points[second], axis=1) / geometry.step_mm
    if (junctions := geometry.junctions(voxels)) is not None:
        meeting = np.equal.outer(junctions, junctions).any(axis=(1, 3))
        assert np.array_equal(touching, meeting & ~np.eye(len(voxels), dtype=bool))
    elif len(steps):
        assert steps.min() == pytest.approx(1) and steps.max() < 2
    else:
        assert geometry.joining(voxels, "auto").featurewise

    chosen = np.random.default_rng(1).random(len(voxels)) < (0.2 if junctions is None else 0.08)
    labels = geometry.components(voxels, chosen, corners)
    count, expected = csgraph.connected_components(touching[np.ix_(chosen, chosen)])
    assert np.array_equal(labels > 0, chosen) and labels.max() == count > 1
    assert np.array_equal(np.equal.outer(labels[chosen], labels[chosen]), np.equal.outer(expected, expected))


@pytest.mark.parametrize("geometry", WITH_NEIGHBOURS, indirect=True)
def test_two_steps_lead_past_the_neighbours(geometry):
    voxels = np.arange(geometry.size)
    near, far = (adjacency(geometry.neighbours(voxels, steps)) for steps in (1, 2))
    assert far.any(axis=1).all() and (csgraph.shortest_path(near, unweighted=True)[far] == 2).all()


def test_smoothing_keeps_a_constant_and_quietens_noise_in_any_order(geometry, voxels):
    noise = np.random.default_rng(1).standard_normal(len(voxels))
    constant, smooth = geometry.smoother(voxels, geometry.step_mm)(np.array([np.full(len(voxels), 3.0), noise]))
    assert np.allclose(constant, 3, atol=1e-5) and np.corrcoef(smooth, noise)[0, 1] > 0.2
    if (geometry.neighbours(voxels) < 0).all():
        assert np.allclose(smooth, noise)
    else:
        assert smooth.std() < (0.6 if geometry.is_image else 0.75)
    assert np.allclose(geometry.smoother(voxels[::-1], geometry.step_mm)(noise[::-1])[::-1], smooth, atol=1e-5)


@pytest.mark.parametrize("geometry", IN_A_LINE, indirect=True)
def test_unfolding_a_block_that_is_not_folded_keeps_its_distances(geometry):
    block = np.arange(100)
    true = pdist(geometry.to_mm(block))
    assert np.allclose(pdist(geometry.unfolded(block)), true)
    flat = pdist(geometry.flattened(block))
    assert 0.99 < np.median(flat / true) < 1.3  # paths along edges are longer than straight ones
    assert np.corrcoef(flat, true)[0, 1] > 0.9


def test_tables_place_and_measure_each_voxel(geometry, voxels):
    places = pd.DataFrame(geometry.places(voxels))
    assert len(places.drop_duplicates()) == len(voxels)
    if geometry.is_image:
        assert np.array_equal(places[["x", "y", "z"]], geometry.to_mm(voxels))
        assert (pd.DataFrame(geometry.extents(voxels)).sum(axis=1) > 0).tolist() == [True] * len(voxels)
    else:
        assert list(places) == ["feature"]
    areas = geometry.areas(voxels)
    assert areas is None or (areas > 0).tolist() == [True] * len(voxels)


def test_its_reader_reads_back_the_map_that_it_writes(geometry, voxels, tmp_path):
    values = np.arange(len(voxels)) + 1.0
    volume = geometry.volume(voxels, values, fill=-1)
    assert volume.shape == geometry.shape and volume.dtype == np.float32
    assert np.array_equal(volume.ravel()[voxels], values) and (volume == -1).sum() == geometry.size - len(voxels)
    assert geometry.image(volume) is not None
    files = {tmp_path / f"map{ending}": content for ending, content in geometry.files(volume).items()}
    for path, content in files.items():
        path.write_bytes(content)
    assert np.array_equal(reader_of(geometry).read_map(",".join(map(str, files)), ANYWHERE, "truth"), volume)


def test_its_picture_puts_each_voxel_in_its_place(geometry, voxels):
    scene = scene_on(geometry, voxels, False, None)
    assert scene.geometry is geometry
    assert np.allclose([scene.mm(scene.voxel_of(i)) for i in range(len(voxels))], geometry.to_mm(voxels))
