from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
from inputs.makers import AFFINE, GRID, MNI, SHAPE, save, turned

from sbios_engine.errors import InputError
from sbios_engine.inputs.atlases.atlas import load_atlas
from sbios_engine.inputs.atlases.mni import why_not_mni
from sbios_engine.inputs.atlases.region_names import read_names
from sbios_engine.inputs.images.geometry import resample_nearest
from sbios_engine.settings import Settings
from sbios_engine.space.grid import Grid

LABELS = (np.indices(SHAPE)[0] // 2 + 1).astype(np.int16)  # 1 is on the left and 3 on the right
NAMES = {1: "Left pole", 2: "Middle", 3: "Right pole"}


def lines(template, first=1):
    return "".join(template.format(i=i, name=name, code=2000 + i) for i, name in enumerate(NAMES.values(), first))


def xml(kind, labels):
    return f"<?xml version='1.0'?><atlas><header><type>{kind}</type></header><data>{labels}</data></atlas>"


NAME_FILES = {
    "FSL": xml("Probabilistic", lines('<label index="{i}" x="9">{name} </label>', 0)),
    "FSL labels": xml("Label", '<label index="0">Unclassified</label>' + lines('<label index="{i}">{name}</label>')),
    "AAL XML": xml("Label", lines("<label><index>{i}</index><name>{name}</name></label>")),
    "AAL text": lines("{i} {name} {code}\r\n"),
    "AAL codes": lines("XY\t{name}\t{i}\n"),
    "BIDS": "index\tname\tcolor\n0\tBackground\t#000\n" + lines("{i}\t{name}\t#fff\n"),
    "name first": "name,id\n" + lines("{name},{i}\n"),
    "FreeSurfer": "# No. Name R G B A\n\n0  Unknown 0 0 0 0\n" + lines("{i}  {name}  9 9 9 0\n"),
    "ITK-SNAP": '0 0 0 0 0 0 0 "Clear Label"\n' + lines('{i} 255 0 0 1 1 1 "{name}"\n'),
    "from zero": lines("{i},{name}\n", 0),
    "list": lines("{name}\n"),
    "list with background": "\ufeffBackground\n" + lines("{name}\n"),
}


def atlas_of(folder, image, grid=GRID, names=None, observed=None, **options):
    if names is not None:
        options["labels"] = folder / "given.txt"
        options["labels"].write_text(names, encoding="utf-8")
    return load_atlas(Settings(atlas=save(folder / "atlas.nii.gz", image), **options), grid, observed=observed)


@pytest.mark.parametrize("kind", NAME_FILES)
def test_names_never_shift(tmp_path, kind):
    atlas = atlas_of(tmp_path, LABELS, names=NAME_FILES[kind])
    assert (atlas.names, atlas.warnings) == (NAMES, ())


@pytest.mark.parametrize(
    ("text", "values", "expected"),
    [
        ("a\nb\nc\n", [1, 3], {1: "a", 2: "b", 3: "c"}),
        ("a\nb\n", [10, 30], {10: "a", 30: "b"}),
        ("1 a 2001\n2 b 2002\n", [2001, 2002], {2001: "a", 2002: "b"}),
        ("1 Network 7\n2 Network 9\n", [1, 2], {1: "Network 7", 2: "Network 9"}),
        ("Gyrus, front\nGyrus, back\n", [1, 2], {1: "Gyrus, front", 2: "Gyrus, back"}),
        ("1 Gyrus, front\n2 Gyrus, back\n", [1, 2], {1: "Gyrus, front", 2: "Gyrus, back"}),
    ],
)
def test_gaps_codes_and_punctuation(tmp_path, text, values, expected):
    (tmp_path / "n.txt").write_text(text)
    assert read_names(tmp_path / "n.txt", values) == expected


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("Air\na\nb\nc\n", "could be its background"),
        ("", "lists 0 names"),
        ("1 a\n2 b\n", "no name for the atlas's values 3"),
        ("0 a\n1 b\n2 c\n3 d\n", "off by one"),
        ("1 a\n1 b\n", "two names"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "XML"),
    ],
)
def test_names_that_may_not_line_up_are_refused(tmp_path, names, message):
    with pytest.raises(InputError, match=message):
        atlas_of(tmp_path, LABELS, names=names)


def test_names_are_found_beside_the_atlas_unless_they_disagree(tmp_path):
    (tmp_path / "atlas.xml").write_text(NAME_FILES["FSL"])
    assert atlas_of(tmp_path, LABELS).names == NAMES
    (tmp_path / "atlas_labels.txt").write_text("a\nb\nc\n")
    atlas = atlas_of(tmp_path, LABELS)
    assert atlas.names[1] == "Region 1"
    assert "disagree" in atlas.notes[0]


def test_repeated_names_are_made_unique(tmp_path):
    assert atlas_of(tmp_path, LABELS, names="a\na\nb\n").names == {1: "a (1)", 2: "a (2)", 3: "b"}


def test_floats_gaps_and_a_single_voxel(tmp_path):
    labels = LABELS * 1000.0
    labels[0, 0, :2] = [7.0000001, np.nan]
    atlas = atlas_of(tmp_path, turned(labels, "LPS"))
    assert list(atlas.names) == [7, 1000, 2000, 3000]
    np.testing.assert_array_equal(atlas.labels, np.nan_to_num(labels).round())
    with pytest.raises(InputError, match="nearest neighbour"):
        atlas_of(tmp_path, LABELS / 2)


@pytest.mark.parametrize("codes", ["RAS", "LAS", "SPL"])
def test_a_finer_atlas_is_resampled_and_lost_regions_are_listed(tmp_path, codes):
    fine = LABELS.repeat(2, axis=0)
    fine[1, 0, 0] = 9
    atlas = atlas_of(tmp_path, turned(fine, codes, AFFINE @ np.diag([0.5, 1, 1, 1])))
    np.testing.assert_array_equal(atlas.labels, LABELS)
    assert "1 region: Region 9" in atlas.notes[-1]


@pytest.mark.parametrize("full", [1, 100])
def test_a_probabilistic_atlas(tmp_path, full):
    chances = np.stack([np.where(value == LABELS, 0.6, 0.1) for value in NAMES], axis=-1)
    chances[0] /= 3
    atlas = atlas_of(tmp_path, chances * full, names=NAME_FILES["FSL"])
    np.testing.assert_array_equal(atlas.labels, LABELS * (np.indices(SHAPE)[0] > 0))
    assert atlas.names == NAMES
    assert "25%" in atlas.notes[0]
    assert atlas_of(tmp_path, chances * full, atlas_threshold=0.15).labels.all()


def test_little_overlap_is_refused_but_a_small_atlas_is_not(tmp_path):
    far = AFFINE.copy()
    far[0, 3] += 10
    with pytest.raises(InputError, match=r"17% of the atlas atlas has data, and 17% of the data"):
        atlas_of(tmp_path, nib.Nifti1Image(LABELS, far))
    assert atlas_of(tmp_path, LABELS[:1, :1]).warnings == ()


def test_left_on_the_right_is_a_warning(tmp_path):
    assert "Left pole, Right pole" in atlas_of(tmp_path, LABELS[::-1], names=NAME_FILES["list"]).warnings[0]


def test_the_mask_is_applied(tmp_path):
    atlas = atlas_of(tmp_path, LABELS, mask=save(tmp_path / "m.nii", np.where(LABELS == 2, 1, np.nan)))
    assert (list(atlas.names), np.count_nonzero(atlas.labels)) == ([2], 40)
    with pytest.raises(InputError, match="nothing to analyse"):
        atlas_of(tmp_path, LABELS, mask=save(tmp_path / "m.nii", LABELS * 0))


@pytest.mark.parametrize("shape", [(30, 30, 10), (90, 90, 1), (91, 109, 91), (3, 200, 7), (2, 2, 2)])
def test_tiles_cover_the_grid(shape):
    atlas = load_atlas(Settings(), Grid.of(shape, np.diag([2.0, 2, 2, 1])))
    sizes = np.bincount(atlas.labels.ravel())
    assert (sizes[0], len(sizes) - 1, atlas.in_mni) == (0, len(atlas.names), False)
    assert sizes.max() / 2 < sizes[1:].min() <= sizes.max() <= 1000
    assert "tiles" in atlas.notes[0]


@pytest.fixture(scope="module")
def aal():
    return load_atlas(Settings(), MNI)


def test_mni_images_get_aal_with_left_on_the_left(aal):
    assert (aal.name, aal.names[116], aal.names[1], aal.warnings) == ("AAL", "Vermis_10", "Precentral_L", ())
    assert (MNI.to_mm(np.flatnonzero(aal.labels == 1))[:, 0] < 0).all()


def test_a_head_in_scanner_space_is_not_mni(aal):
    def box(shape, origin, tilt=0.0):
        return Grid.of(shape, nib.affines.from_matvec(nib.eulerangles.euler2mat(x=tilt) * 3, origin))

    brain = (aal.labels > 0) & (aal.labels <= 116)
    centred = box((64, 76, 50), [-95, -113, -74])
    elsewhere = Grid.of(MNI.shape, nib.affines.from_matvec(np.eye(3), [3, 20, -15]) @ MNI.affine)
    assert why_not_mni(centred)
    assert why_not_mni(centred, resample_nearest(brain, elsewhere, centred, False))
    assert why_not_mni(box((61, 73, 61), [-90, -126, -72], tilt=0.1))
    padded = box((86, 86, 86), [-128, -128, -128])
    assert not why_not_mni(padded, resample_nearest(brain, MNI, padded, False))


def test_a_failed_download_offers_the_offline_atlas(monkeypatch):
    def offline(*args, **options):
        raise ConnectionError

    monkeypatch.delenv("FSLDIR", raising=False)
    monkeypatch.setattr("nilearn.datasets.fetch_atlas_harvard_oxford", offline)
    with pytest.raises(InputError, match="--atlas aal"):
        load_atlas(Settings(atlas="harvard-oxford"), MNI)


def test_harvard_oxford_is_the_same_from_fsl_and_from_nilearn(real_data, tmp_path, monkeypatch):
    atlases = real_data / "atlases"

    def fetch(name, **options):
        names = atlases / f"HarvardOxford-{'Cortical' if name.startswith('cort') else 'Subcortical'}.xml"
        maps = nib.load(atlases / f"HarvardOxford-{name}.nii.gz")
        return SimpleNamespace(maps=maps, labels=["Background", *read_names(names, [1]).values()])

    monkeypatch.delenv("FSLDIR", raising=False)
    monkeypatch.setattr("nilearn.datasets.fetch_atlas_harvard_oxford", fetch)
    fetched = load_atlas(Settings(atlas="harvard-oxford"), MNI)

    folder = tmp_path / "data/atlases"
    (folder / "HarvardOxford").mkdir(parents=True)
    for path in atlases.glob("HarvardOxford-*"):
        (folder / ("" if path.suffix == ".xml" else "HarvardOxford") / path.name).write_bytes(path.read_bytes())
    monkeypatch.setenv("FSLDIR", str(tmp_path))
    monkeypatch.delattr("nilearn.datasets.fetch_atlas_harvard_oxford")
    atlas = load_atlas(Settings(atlas="harvard-oxford"), MNI)
    assert (len(atlas.names), atlas.names, atlas.warnings) == (110, fetched.names, ())
    np.testing.assert_array_equal(atlas.labels, fetched.labels)

    published = load_atlas(Settings(atlas=atlases / "HarvardOxford-cortl-maxprob-thr25-2mm.nii.gz"), MNI)
    cortex = (atlas.labels > 0) & (atlas.labels <= 96)
    assert (atlas.labels[cortex] == published.labels[cortex]).mean() > 0.99
    amygdala = np.argmin(np.linalg.norm(MNI.to_mm(np.arange(MNI.size)) - [-24, -4, -18], axis=1))
    assert atlas.names[atlas.labels.flat[amygdala]] == "Left Amygdala"
