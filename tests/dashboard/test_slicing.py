"""The geometry of slices: sides, aspect, and the voxel under a point."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nibabel.affines import apply_affine

from sbios_app.figures import slicing
from sbios_app.figures.layouts import BrainLayout
from sbios_app.figures.scene import Scene, Underlay
from sbios_app.state.cursor import Cursor
from sbios_engine.space.grid import Grid

SHAPE = (12, 9, 7)
LAS = np.array([[-2, 0, 0, 11], [0, 3, 0, -12], [0, 0, 5, -15], [0, 0, 0, 1.0]])


def whole(grid, in_mni=False):
    return Scene(grid, np.arange(grid.size), in_mni, np.arange(grid.size, dtype=float))


def x_of_every_voxel(grid):
    return grid.to_mm(np.arange(grid.size))[:, 0]


@pytest.mark.parametrize("radiological", [False, True])
def test_the_side_marked_l_holds_negative_x(radiological):
    scene = whole(Grid.of(SHAPE, LAS))
    for tile in slicing.three_planes(scene.grid, scene.box, (3, 3, 3), radiological)[1:]:
        x = scene.cut(tile, x_of_every_voxel(scene.grid), np.nan)
        edges = dict(zip(tile.sides, (x[:, 0], x[:, -1]), strict=True))
        assert (edges["L"] < 0).all() and (edges["R"] > 0).all()
        assert tile.sides[0] == ("R" if radiological else "L")


def test_superior_and_anterior_are_up_and_the_nose_points_right():
    scene = whole(Grid.of(SHAPE, LAS))
    mm = scene.grid.to_mm(scene.voxels)
    sagittal, coronal, axial = slicing.three_planes(scene.grid, scene.box, (3, 3, 3), radiological=True)
    for tile, axis in ((sagittal, 2), (coronal, 2), (axial, 1)):
        assert (np.diff(scene.cut(tile, mm[:, axis], np.nan), axis=0) > 0).all()
    assert sagittal.sides == ("P", "A") and (np.diff(scene.cut(sagittal, mm[:, 1], np.nan), axis=1) > 0).all()


def test_tiles_have_their_true_size_and_do_not_overlap():
    scene = whole(Grid.of(SHAPE, LAS))
    tiles = slicing.three_planes(scene.grid, scene.box, (0, 0, 0), False)
    assert [(tile.width, tile.height) for tile in tiles] == [(27, 35), (24, 35), (24, 27)]
    assert tiles[0].x + tiles[0].width < tiles[1].x and tiles[1].x + tiles[1].width < tiles[2].x


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.tuples(*(st.integers(0, n - 1) for n in SHAPE)), st.booleans(), st.sampled_from([1, 2, 4]))
def test_a_click_on_a_voxel_finds_the_voxel_that_is_drawn_there(voxel, radiological, zoom):
    scene = whole(Grid.of(SHAPE, LAS))
    cursor = Cursor(scene)
    cursor.param.update(radiological=radiological, zoom=zoom)
    cursor.move_to(voxel)
    for tile in cursor.tiles():
        x, y = tile.point(voxel)
        drawn = scene.cut(tile, scene.voxels, -1)
        row, column = (y - tile.y) / tile.height * drawn.shape[0], (x - tile.x) / tile.width * drawn.shape[1]
        assert tile.voxel_at(x, y) == voxel
        assert drawn[int(row), int(column)] == np.ravel_multi_index(voxel, SHAPE)
        assert tile.voxel_at(tile.x - 0.1, y) is None


@pytest.mark.parametrize("radiological", [False, True])
@pytest.mark.parametrize("turn", [0, 0.3])
def test_the_template_lies_under_the_data_in_mm(monkeypatch, radiological, turn):
    """With a template whose brightness is a known function of mm, under a coarse and possibly oblique grid."""
    ramp = np.fromfunction(lambda i, j, k: i + 0.3 * j + 0.1 * k, (100, 100, 100))
    from_mm = np.eye(4)
    from_mm[:3, 3] = 50
    monkeypatch.setattr("sbios_app.figures.scene._template", lambda: Underlay("a ramp", ramp, from_mm))
    rotation = np.eye(4)
    rotation[:2, :2] = [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]
    scene = whole(Grid.of(SHAPE, rotation @ LAS), in_mni=True)
    expected = (scene.grid.to_mm(scene.voxels) + 50) @ [1, 0.3, 0.1]
    for tile in slicing.three_planes(scene.grid, scene.box, (2, 5, 4), radiological):
        fine, coarse = scene.background(tile, 0.5), scene.cut(tile, expected, np.nan)
        assert fine.shape == (round(2 * tile.height), round(2 * tile.width))
        averaged = fine.reshape(coarse.shape[0], -1, coarse.shape[1], fine.shape[1] // coarse.shape[1]).mean((1, 3))
        np.testing.assert_allclose(averaged, coarse, atol=1e-4)


def test_outside_mni_the_background_is_the_mean_image():
    scene = whole(Grid.of(SHAPE, LAS))
    tile = slicing.three_planes(scene.grid, scene.box, (2, 5, 4), False)[2]
    assert (np.diff(scene.background(tile, 1).astype(int), axis=1) > 0).all()


def test_an_outline_runs_round_the_voxel():
    scene = whole(Grid.of(SHAPE, LAS))
    tile = slicing.three_planes(scene.grid, scene.box, (2, 5, 4), True)[2]
    edges = tile.edges(scene.cut(tile, scene.voxels == np.ravel_multi_index((2, 5, 4), SHAPE), False))
    x, y = tile.point((2, 5, 4))
    assert edges.shape == (4, 4)
    np.testing.assert_allclose([np.unique(edges[::2]), np.unique(edges[1::2])], [[x - 1, x + 1], [y - 1.5, y + 1.5]])


def test_flat_data_get_one_tile_even_in_a_mosaic():
    cursor = Cursor(whole(Grid.of((20, 10), np.eye(4))))
    assert [(tile.axis, tile.width, tile.height) for tile in cursor.tiles(BrainLayout("sagittal"))] == [(2, 20, 10)]


def test_a_mosaic_has_distinct_slices_in_order():
    tiles = Cursor(whole(Grid.of((30, 30, 40), np.eye(4)))).tiles(BrainLayout("axial"))
    indices = [tile.index for tile in tiles]
    assert len(set(indices)) == len({(tile.x, tile.y) for tile in tiles}) == 12 and indices == sorted(indices)


def test_typed_mm_go_to_the_nearest_voxel_and_stay_on_the_grid():
    cursor = Cursor(whole(Grid.of(SHAPE, LAS)))
    cursor.move_to_mm([-6.8, 2.6, 4])
    np.testing.assert_array_equal(cursor.mm, [-7, 3, 5])
    cursor.move_to_mm([1e9, -1e9, 0])
    np.testing.assert_array_equal(cursor.mm, apply_affine(LAS, [0, 0, 3]))


@pytest.mark.parametrize(("radiological", "moved"), [(False, 2), (True, -2)])
def test_the_right_arrow_moves_right_on_the_screen(radiological, moved):
    cursor = Cursor(whole(Grid.of(SHAPE, LAS)))
    cursor.radiological, before = radiological, cursor.mm
    cursor.press("ArrowRight")
    cursor.press("PageUp")
    np.testing.assert_array_equal(cursor.mm - before, [moved, 0, 5])


def test_the_zoomed_window_stays_put_until_the_crosshair_leaves_it():
    cursor = Cursor(whole(Grid.of((40, 40, 40), np.eye(4))))
    cursor.press("+")
    box = cursor.tiles()[0].box
    cursor.step(0, 3)
    assert cursor.tiles()[0].box == box
    cursor.move_to((0, 0, 0))
    assert cursor.tiles()[0].box == ((0, 20),) * 3


def test_a_chosen_position_carries_over_to_another_grid():
    cursor = Cursor(whole(Grid.of(SHAPE, LAS)))
    cursor.move_to_mm([-7, 3, 5])
    fine = np.eye(4)
    fine[:3, 3] = -15
    cursor.enter(whole(Grid.of((30, 30, 30), fine)))
    cursor.suggest(0)
    np.testing.assert_array_equal(cursor.mm, [-7, 3, 5])
