import base64
import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

from sbios_app.figures import drawing
from sbios_app.figures.comparison import comparison_png
from sbios_app.figures.maps import Maps
from sbios_app.figures.scene import Scene
from sbios_engine import compare


def strong_colours(png):
    """Where the picture is deep red and deep blue, above its colour bar."""
    red, _, blue, _ = imread(io.BytesIO(png)).transpose(2, 0, 1)
    return red > blue + 0.15, blue > red + 0.15


def test_left_is_drawn_on_the_left_at_its_true_shape(run):
    result, _ = run(method="mua", alpha=1e-6)
    png = base64.b64decode(Maps(result).findings(result)[0].uri.partition(",")[2])
    red, blue = (np.argwhere(mask[: int(0.83 * len(mask))]) for mask in strong_colours(png))
    assert red[:, 1].max() < blue[:, 1].min()
    height, width = np.ptp(red, axis=0)
    assert height / width == pytest.approx((6 * 4) / (4 * 2), rel=0.03)

    space, figure = result.model.space, Figure()
    scene = Scene(space.grid, space.voxels, False, None)
    drawing.draw_slices(figure, scene, drawing.two_rows(scene), result.values("t"), drawing.Colours("gray", 0, 1, ""))
    positions = {text.get_text(): text.get_position()[0] for text in figure.axes[0].texts}
    assert positions["L"] < positions["z = 0"] < positions["R"]


def test_a_comparison_draws_every_run_on_one_scale(run, phantom):
    whole = run(method="mua", alpha=1e-6)[0]
    faint = run(phantom.assign(x=phantom["x"] * 1000), method="mua", alpha=1e-6)[0]

    def red_pixels(results):
        return strong_colours(comparison_png(compare(results), results))[0].sum()

    both = red_pixels({r"$\nosuch$": whole, "again": whole})
    assert red_pixels({"whole": whole, "faint": faint}) == pytest.approx(both / 2, rel=0.1)
