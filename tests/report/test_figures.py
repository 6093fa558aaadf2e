import base64
import io

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from typer.testing import CliRunner

from sbios_app import save_figure
from sbios_app.cli.commands import app
from sbios_app.figures.brains import Plate
from sbios_app.figures.comparison import comparison_png
from sbios_app.figures.layers import Layer, paint_layers
from sbios_app.figures.layouts import BrainLayout
from sbios_app.figures.maps import Maps
from sbios_app.figures.projections import projection
from sbios_app.figures.surfaces import model_scene
from sbios_engine import InputError, compare, fit, open_run

FRONTAL, OCCIPITAL = (-42, 30, 24), (36, -84, 6)


def strong_colours(png):
    """Where the picture is deep red and deep blue, above its colour bar."""
    red, _, blue, _ = imread(io.BytesIO(png)).transpose(2, 0, 1)
    return red > blue + 0.15, blue > red + 0.15


def test_left_is_drawn_on_the_left_at_its_true_shape(run):
    result, _ = run(method="mua", alpha=1e-6)
    png = base64.b64decode(Maps(result).findings(result)[0].uri.partition(",")[2])
    red, blue = (np.argwhere(mask[: int(0.87 * len(mask))]) for mask in strong_colours(png))
    assert red[:, 1].max() < blue[:, 1].min()
    height, width = np.ptp(red, axis=0)
    assert height / width == pytest.approx((6 * 4) / (4 * 2), rel=0.03)

    scene = model_scene(result.model)
    figure = Plate(scene, BrainLayout().tiles(scene, (0, 0, 0), False)).figure(paint_layers(result, [Layer("t")]))
    positions = {text.get_text(): text.get_position()[0] for text in figure.axes[0].texts}
    assert positions["L"] < positions["z = 0"] < positions["R"]


@pytest.fixture(scope="module")
def brain(tmp_path_factory):
    """A run in MNI space with a positive effect in the left frontal lobe, and a negative one in the right occipital."""
    rng, affine = np.random.default_rng(0), nib.affines.from_matvec(np.diag([-6.0, 6, 6]), [90, -126, -72])
    mm = nib.affines.apply_affine(affine, np.moveaxis(np.indices((31, 37, 31)), 0, -1))
    inside = (((mm - (0, -18, 8)) / (72, 92, 74)) ** 2).sum(axis=-1) < 1
    effect = sum(sign * (np.linalg.norm(mm - at, axis=-1) < 16) for sign, at in ((3, FRONTAL), (-3, OCCIPITAL)))
    x = rng.normal(size=30)
    images = [
        nib.Nifti1Image(((9 + v * effect + rng.normal(size=inside.shape)) * inside).astype("f4"), affine) for v in x
    ]
    folder = tmp_path_factory.mktemp("brain")
    table = pd.DataFrame({"subject": range(30), "image": images, "x": x})
    assert fit(table, exposure="x", method="mua", alpha=1e-6, out=folder).model.space.in_mni
    return folder


@pytest.mark.parametrize("radiological", [False, True])
@pytest.mark.parametrize("name", ["axial", "coronal", "glass", "cortex"])
def test_each_layout_puts_each_effect_where_its_labels_say(brain, name, radiological):
    result = open_run(brain)
    scene, (painting,), seen = model_scene(result.model), paint_layers(result, [Layer.usual("effect")]), set()
    for tile in BrainLayout(name).tiles(scene, (0, 0, 0), radiological):
        shown = projection(scene, tile)
        codes, (left, middle, right) = shown.codes(painting, 1.0), shown.labels()
        for where, mm, sides in ((codes > 200, FRONTAL, "LA"), ((codes > 0) & (codes < 55), OCCIPITAL, "RP")):
            if where.any():
                seen.add(mm)
                rows, columns = np.nonzero(where)
                assert (left if columns.mean() < codes.shape[1] / 2 else right) in sides
                assert name != "cortex" or middle[0] == sides[0]
                row, column = (
                    (along[len(along) // 2] + 0.5) / size
                    for along, size in zip((rows, columns), codes.shape, strict=True)
                )
                clicked = shown.voxel_at(tile.x + column * tile.width, tile.y + row * tile.height, painting)
                assert np.linalg.norm(nib.affines.apply_affine(scene.grid.affine, clicked) - mm) < 16
    assert len(seen) == 2


def test_the_glass_brains_outline_fits_the_brain(brain):
    scene = model_scene(open_run(brain).model)
    for tile in BrainLayout("glass").tiles(scene, (0, 0, 0), False):
        drawn, mask = projection(scene, tile).lines(), projection(scene, tile).outline(np.ones(len(scene.voxels), bool))
        for bound in (np.min, np.max):
            np.testing.assert_allclose(bound(drawn, axis=1), bound(mask, axis=1), atol=18)


def test_a_figure_is_saved_as_asked_with_its_caption(brain, tmp_path):
    caption = save_figure(brain, tmp_path / "a.png", layout="axial", slices=[6, 24], dpi=50, sign="positive")
    picture = imread(tmp_path / "a.png")
    assert picture.shape[1] == 500 and picture[0, 0].tolist() == [1, 1, 1, 1]
    assert [mask.any() for mask in strong_colours((tmp_path / "a.png").read_bytes())] == [True, False]
    assert all(words in caption for words in ("per unit of x", "positive values only", "neurological", "30 subjects"))
    save_figure(brain, tmp_path / "b.svg", background="black", layout="glass", map="t", threshold=8)
    assert "where |MUA t| &gt; 8" in (tmp_path / "b.svg").read_text()
    done = CliRunner().invoke(app, ["figure", str(brain), "--out", str(tmp_path / "c.pdf"), "--min-cluster-size", "5"])
    assert "fewer than 5 voxels" in " ".join(done.output.split())
    assert (tmp_path / "c.pdf").read_bytes().startswith(b"%PDF")


def test_the_users_own_underlay_and_overlay(brain, tmp_path):
    half = np.zeros((40, 50, 40), np.float32)
    half[:20] = 100
    nib.save(nib.Nifti1Image(half, nib.affines.from_matvec(4 * np.eye(3), [-80, -110, -70])), tmp_path / "left.nii")
    options = {"layout": "axial", "slices": [48], "dpi": 40}
    assert "left.nii" in save_figure(brain, tmp_path / "a.png", underlay=tmp_path / "left.nii", **options)
    grey = imread(tmp_path / "a.png")[100, :, 0] < 0.9
    assert grey[:200].any() and not grey[205:].any()
    save_figure(brain, tmp_path / "b.png", overlay=tmp_path / "left.nii", **options | {"dpi": 150})
    red, green, blue, _ = imread(tmp_path / "b.png").transpose(2, 0, 1)
    pink = np.flatnonzero(((red > green + 0.3) & (blue > green + 0.2)).any(axis=0))
    assert len(pink) and pink.max() < 770


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"out": "a.jpg"}, "must end in"),
        ({"map": "pip"}, "no map called pip"),
        ({"map": "q", "threshold": 5}, "from 0 to 1"),
        ({"layout": "axial", "slices": [400]}, "must lie from"),
        ({"slices": [0]}, "needs an axis"),
        ({"at": (0, 900, 0)}, "within the images"),
        ({"colours": "jet"}, "not one of"),
        ({"underlay": "absent.nii"}, "absent.nii"),
    ],
)
def test_a_figure_that_cannot_be_drawn_says_why(brain, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        save_figure(brain, **options | {"out": tmp_path / options.get("out", "a.png")})
    assert not list(tmp_path.iterdir())


def test_a_figure_replaces_no_file_unasked_and_needs_mni_space_for_the_cortex(run, tmp_path):
    (tmp_path / "a.png").write_text("mine")
    result = run(method="mua")[0]
    with pytest.raises(InputError, match="already there"):
        save_figure(result, tmp_path / "a.png")
    with pytest.raises(InputError, match="cortex needs"):
        save_figure(result, tmp_path / "a.png", layout="cortex", overwrite=True)
    assert (tmp_path / "a.png").read_text() == "mine"


def test_a_comparison_draws_every_run_on_one_scale(run, phantom):
    whole = run(method="mua", alpha=1e-6)[0]
    faint = run(phantom.assign(x=phantom["x"] * 1000), method="mua", alpha=1e-6)[0]

    def red_pixels(results):
        return strong_colours(comparison_png(compare(results), results))[0].sum()

    both = red_pixels({r"$\nosuch$": whole, "again": whole})
    assert red_pixels({"whole": whole, "faint": faint}) == pytest.approx(both / 2, rel=0.1)
