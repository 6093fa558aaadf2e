"""What a picture must not lose or garble."""

import io
from itertools import combinations
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imread
from surfaces.test_geometry import mesh

from sbios_app import save_figure
from sbios_app.figures import fonts
from sbios_app.figures.brains import Plate
from sbios_app.figures.drawing import encoded
from sbios_app.figures.layers import Layer, paint, paint_layers
from sbios_app.figures.layouts import BrainLayout
from sbios_app.figures.projections import projection
from sbios_app.figures.scene import Scene
from sbios_app.figures.surfaces import model_scene, scene_on
from sbios_app.state.cursor import Cursor
from sbios_app.views.brain import BrainView
from sbios_app.widgets.slices import Slices
from sbios_engine import fit
from sbios_engine.space.grid import Grid

RARE = "\U0010fffd"  # for private use, so that no real font has it


def coloured(drawn):
    return paint(np.ones(len(drawn)), drawn, "positive", "Map", "")


@pytest.fixture(scope="module")
def result(run):
    return run(method="mua")[0]


def test_a_default_mosaic_has_no_empty_panel():
    grid, mask = Grid.of((20, 20, 60), np.eye(4)), np.zeros((20, 20, 60), bool)
    mask[:, :, 5:20] = mask[:, :, 35:48] = mask[0, 0, 59] = True
    scene = Scene(grid, np.flatnonzero(mask), False, None)
    height = scene.voxels % 60
    for drawn in (height >= 0, height < 0, (height > 36) & (height < 44)):
        tiles = BrainLayout("axial").suited_to(scene, [coloured(drawn)]).tiles(scene, (0, 0, 0), False)
        assert all(mask[:, :, tile.index].all() for tile in tiles)
        assert all(drawn[height == tile.index].all() for tile in tiles) or not drawn.any()
        assert len(tiles) in (6, 12)


@pytest.mark.parametrize(("shape", "slices"), [((60, 14, 30), ()), ((12, 40, 50), tuple(range(48)))])
def test_a_rows_labels_keep_clear_of_the_next_row_and_of_each_other(shape, slices):
    grid = Grid.of(shape, np.eye(4))
    scene = Scene(grid, np.arange(grid.size), False, None)
    tiles = BrainLayout("axial", slices).tiles(scene, (0, 0, 0), False)
    figure = Plate(scene, tiles).figure([coloured(np.ones(grid.size, bool))])
    renderer, axes = FigureCanvasAgg(figure).get_renderer(), figure.axes[0]
    labels, images = ([one.get_window_extent(renderer) for one in kind] for kind in (axes.texts, axes.images))
    assert not any(label.overlaps(image) for label in labels for image in images)
    assert not any(first.overlaps(second) for first, second in combinations(labels, 2))


def test_the_dashboard_saves_the_outlines_that_it_shows():
    grid = Grid.of((10, 6), np.eye(4))
    scene, slices = Scene(grid, np.arange(60), False, None, np.arange(60) // 24), Slices("test", Cursor(), 1)
    slices.cursor.outlines, paintings, saved = "all", [coloured(np.ones(60, bool))], []
    slices.display(scene, paintings)
    view = SimpleNamespace(
        _picture=SimpleNamespace(scene=scene, paintings=paintings),
        _file=SimpleNamespace(value=("png", 50)),
        _dark=SimpleNamespace(value=False),
        _status=None,
        slices=slices,
        session=SimpleNamespace(display=SimpleNamespace(opacity=1)),
        download=lambda make, status: saved.append(make.keywords["plate"]),
    )
    BrainView._save(view)
    x = np.concatenate([line.get_xdata() for line in saved[0].figure(paintings).axes[0].lines])
    assert set(x[np.isfinite(x)]) == {4, 8}


def test_a_saved_figure_has_outlines_when_asked(run, phantom, tmp_path):
    image = phantom["image"][0]
    atlas = type(image)(np.repeat([1, 2], 36).reshape(12, 6, 1).astype("i2"), image.affine)
    result = run(method="mua", atlas=atlas)[0]
    for outlines in (True, False):
        words = save_figure(result, tmp_path / f"{outlines}.png", map="mask", outlines=outlines, dpi=100)
        assert ("lines outline the regions" in words) == outlines
    changed = (imread(tmp_path / "True.png") != imread(tmp_path / "False.png")).any(axis=2)
    assert changed.any() and np.abs(np.flatnonzero(changed.any(axis=0)) - 500).max() < 3


def test_small_q_values_differ_in_colour(result):
    (painting,), q = paint_layers(result, [Layer.usual("q")]), result.values("q")
    drawn = q <= 0.05
    assert np.array_equal(painting.codes > 0, drawn) and np.ptp(painting.codes[drawn]) > 40
    weakest, strongest = (float(text.lstrip("≤ ").replace("−", "-")) for text in painting.ticks().values())
    read_off = np.interp((painting.codes[drawn] - 0.5) / 255, (0, 1), np.log10([weakest, strongest]))
    assert weakest == 0.05 and np.allclose(read_off, np.log10(np.maximum(q[drawn], strongest)), atol=0.1)


@pytest.mark.parametrize("element", [75, 196 + 20])
def test_zoom_enlarges_a_surface_around_the_crosshair(element):
    surface = mesh()
    scene = scene_on(surface, np.arange(surface.size), False, None)
    cursor, painting, areas = Cursor(scene), coloured(np.arange(surface.size) == element), []
    cursor.move_to((element, 0, 0))
    for cursor.zoom in (1, 2, 4):
        shown = [projection(scene, tile) for tile in cursor.tiles()]
        shown = [one for one in shown if one.point(cursor.voxel)]
        assert [one.voxel_at(*one.point(cursor.voxel), painting) for one in shown] == [cursor.voxel] * 2
        areas.append(np.count_nonzero(shown[0].codes(painting, 1.0)))
    assert np.divide(areas, areas[0]) == pytest.approx([1, 4, 16], rel=0.2)


@pytest.fixture
def install_font(tmp_path, monkeypatch):
    """A font whose only letter, RARE, is a black square."""

    def install():
        pen, builder = TTGlyphPen(None), FontBuilder(1000, isTTF=True)
        pen.moveTo((0, 0))
        for corner in ((0, 800), (800, 800), (800, 0)):
            pen.lineTo(corner)
        pen.closePath()
        builder.setupGlyphOrder([".notdef", "square"])
        builder.setupCharacterMap({ord(RARE): "square"})
        builder.setupGlyf({".notdef": TTGlyphPen(None).glyph(), "square": pen.glyph()})
        builder.setupHorizontalMetrics({".notdef": (900, 0), "square": (900, 0)})
        builder.setupHorizontalHeader(ascent=800, descent=-200)
        builder.setupNameTable({"familyName": "Squares", "styleName": "Regular", "psName": "Squares"})
        builder.setupOS2()
        builder.setupPost()
        builder.save(tmp_path / "squares.ttf")
        monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [str(tmp_path / "squares.ttf")])
        monkeypatch.setattr(font_manager.fontManager, "ttflist", list(font_manager.fontManager.ttflist))
        fonts._installed.cache_clear()

    yield install
    fonts._installed.cache_clear()


def test_another_script_is_drawn_with_a_font_that_has_it(install_font):
    install_font()
    figure = Figure(figsize=(1, 1))
    figure.text(0, 0, RARE, fontsize=72)
    assert (imread(io.BytesIO(encoded(figure, "png", 100)))[..., 0] < 0.1).mean() == pytest.approx(0.64, abs=0.03)
    assert b"Squares" in encoded(figure, "pdf")


def test_letters_that_no_font_has_are_reported_and_kept_in_svg(result, tmp_path):
    named = result.using(units=f"毫米{RARE}")
    with pytest.warns(UserWarning, match="No font on this machine has .*U\\+10FFFD"):
        save_figure(named, tmp_path / "a.png", dpi=30)
    save_figure(named, tmp_path / "a.svg", dpi=30)
    assert f"毫米{RARE}" in "".join(ElementTree.parse(tmp_path / "a.svg").getroot().itertext())


def chart_words(values, **options):
    table = pd.DataFrame({"subject": range(len(values)), "x": np.arange(len(values)) * 10.0})
    result = fit(table, features=values, exposure="x", method="mua", workers=1, **options)
    scene, (painting,) = model_scene(result.model), paint_layers(result, [Layer("effect")])
    tile = BrainLayout().suited_to(scene, [painting]).tiles(scene, scene.voxel_of(0), False)[0]
    return projection(scene, tile).sketch(painting).words


def test_a_profile_numbers_nodes_between_its_ends():
    words = chart_words(np.random.default_rng(0).normal(size=(12, 1, 93)))
    at = {one.text: one.x for one in words}
    assert at["20"] < at["40"] and at["60"] - at["40"] == pytest.approx(at["40"] - at["20"])


def test_a_forests_ticks_keep_apart_and_keep_zero():
    words = chart_words(np.random.default_rng(0).normal(size=(12, 60)) / 30, kind="regions")
    ticks = [one for one in words if one.align == "center"]
    assert "0" in [one.text for one in ticks] and len(ticks) > 1
    assert np.diff([one.x for one in ticks]).min() > 8 * max(len(one.text) for one in ticks)
