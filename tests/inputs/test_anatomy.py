"""What places are called, the shapes of tiles, and which brains get the adult atlas."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from inputs.makers import save
from nilearn import datasets
from scipy import ndimage

from sbios_app.state.readout import read_voxel
from sbios_engine import Settings, fit
from sbios_engine.inputs.atlases.atlas import load_atlas
from sbios_engine.inputs.atlases.mni import why_not_mni
from sbios_engine.inputs.atlases.parcellations import aal
from sbios_engine.inputs.atlases.tiles import reconnect
from sbios_engine.inputs.images.geometry import resample_nearest
from sbios_engine.space.grid import Grid

FSL_BOX = np.array([(-90, -126, -72), (90, 90, 108)])
BRAIN_BOX = np.array([(-74, -108, -72), (74, 74, 84)])
EFFECTS = [(26, 22, 20), (-30, -34, 32)]  # in the white matter of each hemisphere


def box(mm=4, corners=FSL_BOX, code=4):
    shape = np.ceil((corners[1] - corners[0]) / mm).astype(int) + 1
    return Grid.of(tuple(shape), nib.affines.from_matvec(mm * np.eye(3), corners[0]), code)


GRID = box()
XYZ = GRID.to_mm(np.arange(GRID.size)).reshape(*GRID.shape, 3)


def ball(centre, radius):
    return np.linalg.norm(XYZ - centre, axis=-1) < radius


@pytest.fixture(scope="module")
def tissue():
    templates = {"brain": datasets.load_mni152_brain_mask(2), "grey": datasets.load_mni152_gm_template(2)}

    def scaled(name, scale=1.0, grid=GRID):
        image = templates[name]
        own = Grid.of(image.shape, np.diag([scale, scale, scale, 1]) @ image.affine)
        return resample_nearest(image.get_fdata() > 0.2, own, grid, False)

    return scaled


@pytest.fixture(scope="module")
def result():
    data = np.random.default_rng(0).normal(0, 1, (10, *GRID.shape)) + 9 * sum(ball(at, 9) for at in EFFECTS)
    mask = GRID.image(ball((-36, -22, 40), 26) | ball((34, 26, 22), 18))
    table = pd.DataFrame({"image": [GRID.image(volume) for volume in data]})
    return fit(table, exposure="intercept", method="mua", mask=mask, alpha=0.002, workers=1)


def nearest_to(point):
    """The names that are right for a point, by measuring the distance to every voxel of AAL around it."""
    atlas = aal()
    corner = np.rint(point - atlas.grid.affine[:3, 3]).astype(int) - 20
    around = atlas.labels[tuple(slice(start, start + 41) for start in corner)]
    distances = np.linalg.norm(np.argwhere(around) - 20, axis=1)
    form = "near {} (outside AAL)" if distances.min() else "{}"
    return {form.format(atlas.names[value]) for value in around[around > 0][distances == distances.min()]}


@pytest.mark.parametrize("stored", [False, True])
def test_a_place_is_named_for_what_is_nearest_to_it(result, stored):
    space = result.model.space
    if stored:
        names = ["Tile 1 near Vermis_3 (outside AAL)" if "AAL" in name else name for name in space.region_names]
        result = replace(result, model=replace(result.model, space=replace(space, region_names=tuple(names))))
    assert result.clusters()["region"][:2].str.startswith("near").all()
    regions = result.regions().assign(region=lambda table: table["peak_region"].fillna(table["name"]))
    for table in (result.clusters(), result.peaks(), regions):
        for name, point in zip(table["region"], table[["x", "y", "z"]].to_numpy(), strict=True):
            assert name in nearest_to(point)
    members = np.flatnonzero(result.cluster_labels == 1)
    read = [read_voxel(result, position).region for position in members]
    assert all(name in nearest_to(point) for name, point in zip(read, space.points(members), strict=True))
    shares = result.cluster_regions().query("cluster == 1")
    assert dict(zip(shares["region"], shares["size"], strict=True)) == pd.Series(read).value_counts().to_dict()
    assert shares["share_of_region"].between(0, 1, "right").all()


def assert_whole(labels, names):
    tiles = [value for value, name in names.items() if name.startswith("Tile")]
    assert tiles
    for value in tiles:
        own = labels == value
        assert ndimage.label(own, np.ones((3, 3, 3)))[1] == 1 and own.sum() <= 1000
        (side,) = {"right" if right else "left" for right in np.unique(XYZ[own, 0] > 0)}
        assert names[value].removeprefix("Tile ").partition(" ")[2] in ("", f"on the {side} (outside AAL)")


@pytest.mark.parametrize("atlas", ["auto", "none"])
def test_tiles_are_connected_and_on_one_side(tissue, atlas, tmp_path):
    slit = tissue("brain") & (XYZ[..., 1] != -18)
    for mask in (slit, ball((-26, -22, 30), 12) | ball((26, 22, 20), 12) | ball((26, -42, 26), 12)):
        found = load_atlas(Settings(atlas=atlas, mask=save(tmp_path / "mask.nii", GRID.image(mask))), GRID)
        assert np.array_equal(found.labels > 0, mask)
        assert_whole(found.labels, found.names)

    whole = load_atlas(Settings(atlas=atlas), GRID)
    assert_whole(whole.labels, whole.names)
    kept, values = np.flatnonzero(slit & (whole.labels > 0)), sorted(whole.names)
    before, names = np.searchsorted(values, whole.labels.take(kept)), tuple(whole.names[value] for value in values)
    region, after = reconnect(GRID, kept, before, names, whole.name, True)
    assert_whole(GRID.volume(kept, region + 1), dict(enumerate(after, 1)))
    assert all(after[new] == names[old] for old, new in zip(before, region, strict=True) if names[old].endswith("_L"))


@pytest.mark.parametrize("atlas", ["auto", "none"])
def test_a_speckled_mask_gets_few_regions(tissue, atlas, tmp_path):
    mask = tissue("brain") & (np.random.default_rng(0).random(GRID.shape) < 0.05)
    found = load_atlas(Settings(atlas=atlas, mask=save(tmp_path / "mask.nii", GRID.image(mask))), GRID)
    assert np.array_equal(found.labels > 0, mask) and len(found.names) < 150 < ndimage.label(mask)[1] / 5


def test_a_mask_within_aal_gets_no_tiles(tmp_path):
    mask = save(tmp_path / "mask.nii", GRID.image(resample_nearest(aal().labels == 1, aal().grid, GRID, False)))
    assert load_atlas(Settings(mask=mask), GRID).names == {1: "Precentral_L"}


@pytest.mark.parametrize("scale", [0.42, 0.7, 0.8, 0.9])
@pytest.mark.parametrize("name", ["brain", "grey"])
def test_a_small_brain_does_not_get_the_adult_atlas(tissue, name, scale):
    for grid in (box(6, code=2), box(3), box(5, scale * BRAIN_BOX)):
        assert why_not_mni(grid, tissue(name, scale, grid))


def test_a_small_brain_shows_in_its_mask_or_its_field_of_view(tissue, tmp_path):
    mask, everywhere = save(tmp_path / "mask.nii", GRID.image(tissue("brain", 0.75))), np.ones(GRID.shape, bool)
    atlas = load_atlas(Settings(mask=mask), GRID, observed=everywhere)
    assert atlas.name == "tiles" and "about 75% of its length" in atlas.warnings[0]
    assert "field of view" in why_not_mni(box(4, 0.8 * BRAIN_BOX))


def test_a_part_of_an_adults_brain_keeps_it(tissue):
    x, y, z = np.moveaxis(XYZ, -1, 0)
    for part in (z > 0, z > 40, z < -30, x < 0, y < -40, ball((0, 0, 0), 40), ball((40, -20, 20), 35)):
        assert why_not_mni(GRID, tissue("brain") & part) is None
    assert why_not_mni(box(6), tissue("grey", grid=box(6))) is why_not_mni(box(4, BRAIN_BOX)) is None


def test_the_finding_names_the_places_of_the_peaks(result):
    assert all(name in result.finding for name in result.clusters()["region"][:2])
    assert "Tile" not in result.finding and "in near" not in result.finding


@pytest.mark.parametrize("atlas", ["auto", "none"])
def test_tiles_are_still_whole_once_uncovered_voxels_are_dropped(atlas):
    mask = ball((0, -20, 28), 34)
    covered = mask & (XYZ[..., 1] != -18)
    data = np.random.default_rng(0).normal(0, 1, (8, *GRID.shape)) * covered
    table = pd.DataFrame({"image": [GRID.image(volume) for volume in data]})
    found = fit(table, exposure="intercept", method="mua", mask=GRID.image(mask), atlas=atlas, workers=1)
    space = found.model.space
    assert_whole(space.volume(space.region + 1), dict(enumerate(space.region_names, 1)))
    np.testing.assert_allclose(found.image("mua_effect").get_fdata(), data.mean(axis=0), atol=1e-5)
