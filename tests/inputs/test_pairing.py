import pickle
from concurrent.futures import ThreadPoolExecutor

import nibabel as nib
import numpy as np
import pytest
from inputs.makers import AFFINE, GRID, SHAPE, cohort_of, phantom, read_all, save, table_of

from sbios_engine.errors import InputError
from sbios_engine.inputs.images import inflate
from sbios_engine.inputs.images.sources import pair_images
from sbios_engine.inputs.readers.registry import reader_of
from sbios_engine.inputs.survey import survey
from sbios_engine.inputs.tables.table import read_table
from sbios_engine.scope import Scope
from sbios_engine.settings import Settings


def ids(folder, subjects):
    return table_of(folder, "subject\n" + "\n".join(map(str, subjects)))


def offsets(table, **options):
    return (read_all(table, **options)[0][:, 0, 0, 0] - 1).tolist()


@pytest.mark.parametrize(
    "images",
    [
        "d/sub-{subject}/func/sub-{subject}_cope1.nii.gz",
        "d/{subject}/func/{subject}_cope1",
        "d/sub-{subject}*/*/*cope?.nii.gz",
        "d/**/*{subject}_cope1.nii.gz",
        "d",
    ],
)
@pytest.mark.parametrize("prefix", ["", "sub-"])
def test_files_are_joined_on_the_id_and_not_by_order(tmp_path, images, prefix):
    numbers = [20, *range(1, 13)]
    for number in numbers:
        save(tmp_path / f"d/sub-{number}/func/sub-{number}_cope1.nii.gz", phantom(number))
    assert offsets(ids(tmp_path, [f"{prefix}{number}" for number in numbers]), images=images) == numbers


def test_leading_zeros_are_part_of_the_id(tmp_path):
    for offset, name in enumerate(["007", "7", "01", "10"]):
        save(tmp_path / f"sub-{name}.nii", phantom(offset))
    assert offsets(ids(tmp_path, ["7", "007", "01"]), images="{subject}.nii") == [1, 0, 2]
    with pytest.raises(InputError, match=r"(?s)leading zeros.*1: .*sub-01.nii"):
        offsets(ids(tmp_path, ["1", "10"]), images="sub-{subject}.nii")


def test_a_subject_without_a_match_is_listed(tmp_path):
    save(tmp_path / "sub-20.nii", phantom())
    pairing = pair_images(ids(tmp_path, [2, 20]), Settings(images="sub-{subject}*.nii"))
    assert ([source.subject for source in pairing.sources], list(pairing.dropped)) == (["20"], ["2"])
    assert "Left out 1 subject" in pairing.warnings[0]
    assert "20 to " in pairing.notes[0]


def test_a_bids_folder_gives_images_and_masks(tmp_path):
    for subject, task in zip("abc", ["faces", "faces", "rest"], strict=True):
        save(tmp_path / f"d/sub-{subject}/sub-{subject}_task-{task}_statmap.nii", phantom())
        save(tmp_path / f"d/sub-{subject}/sub-{subject}_desc-brain_mask.nii", phantom())
    (tmp_path / "d/sub-a/loop").symlink_to(tmp_path / "d")
    pairing = pair_images(ids(tmp_path, "abc"), Settings(images="d", masks="d"))
    assert pairing.has_masks
    assert pairing.sources[1].mask.name.endswith("sub-b_desc-brain_mask.nii")
    assert "sub-c_task-rest" in pairing.warnings[0]
    save(tmp_path / "d/sub-b/sub-b_variance.nii", phantom())
    with pytest.raises(InputError, match=r"(?s)more than one image.*b: .*variance"):
        pair_images(ids(tmp_path, "abc"), Settings(images="d"))


@pytest.mark.parametrize(
    ("images", "message"),
    [(None, "no column of images"), ("*.nii", "never paired by their order"), ("{subject}.nii", "no image for any")],
)
def test_no_way_to_pair(tmp_path, images, message):
    with pytest.raises(InputError, match=message):
        pair_images(ids(tmp_path, "ab"), Settings(images=images))


def test_a_pattern_falls_back_to_the_working_folder(tmp_path, monkeypatch):
    save(tmp_path / "here/a.nii", phantom(3))
    monkeypatch.chdir(tmp_path / "here")
    assert offsets(ids(tmp_path, "a"), images="{subject}.nii") == [3]


def test_paths_as_windows_fsl_and_spm_write_them(tmp_path):
    save(tmp_path / "d/a.nii", phantom(1))
    save(tmp_path / "b.nii.gz", phantom(2))
    save(tmp_path / "c.nii", np.stack([phantom(3), phantom(4)], axis=-1))
    assert offsets(table_of(tmp_path, "id\tpath\na\td\\a.nii\nb\tb\nc\tc.nii,2\nd\tc.nii,1\n")) == [1, 2, 4, 3]


def test_every_absent_file_is_named(tmp_path):
    save(tmp_path / "c.hdr", phantom())
    (tmp_path / "c.img").unlink()
    (tmp_path / "d.nrrd").touch()
    with pytest.raises(InputError, match=r"(?s)a.nii does not exist.*b.nii does not.*half, c.img.*NRRD"):
        pair_images(table_of(tmp_path, "id,image\na,a.nii\nb,b.nii\nc,c.hdr\nd,d.nrrd\n"), Settings())


def test_the_same_image_twice_is_refused(tmp_path):
    save(tmp_path / "a.hdr", phantom())
    (tmp_path / "link").symlink_to(tmp_path)
    with pytest.raises(InputError, match=r"(?s)independent.*a.hdr: x, y"):
        pair_images(table_of(tmp_path, "id,image\nx,a.hdr\ny,link/a.img\n"), Settings())


@pytest.mark.parametrize("name", ["all.nii", "all.nii.gz"])
def test_volumes_follow_the_rows_even_when_some_are_left_out(tmp_path, name):
    save(tmp_path / name, np.stack([phantom(i) for i in range(4)], axis=-1))
    masks = np.ones((*SHAPE, 4), dtype=np.uint8)
    masks[1, 0, 0, 2] = 0
    save(tmp_path / f"masks_{name}", masks)
    sources = pair_images(ids(tmp_path, "dcba"), Settings(images=name, masks=f"masks_{name}"), subjects="bd").sources
    out = np.empty((2, 2), dtype=np.float32)
    reader_of(GRID).read_voxels(sources, np.array([20, 0]), zeros_missing=False, resample=False, out=out)
    np.testing.assert_array_equal(out, [[21, 1], [np.nan, 3]])
    with pytest.raises(InputError, match="4 volumes and the table has 3 rows"):
        pair_images(ids(tmp_path, "abc"), Settings(images=name))


@pytest.mark.parametrize("threads", [1, 2])
def test_a_gzipped_stack_is_streamed_about_once_a_thread(tmp_path, monkeypatch, threads):
    n = 200
    save(tmp_path / "all.nii.gz", np.stack([phantom(i) for i in range(n)], axis=-1))
    sources = pair_images(ids(tmp_path, range(n)), Settings(images="all.nii.gz")).sources
    inflated, read = [], inflate._Cursor.read

    def counting(cursor, count, keep=True):
        before = cursor.position
        content = read(cursor, count, keep)
        inflated.append((cursor.position - before, len(content)))
        return content

    def batch(start):
        rows = slice(start, start + 5)
        reader_of(GRID).read_voxels(sources[rows], np.array([0]), zeros_missing=False, resample=False, out=out[rows])

    monkeypatch.setattr(inflate._Cursor, "read", counting)
    out = np.empty((n, 1), dtype=np.float32)
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(batch, range(0, n, 5)))
    assert out[:, 0].tolist() == list(range(1, n + 1))
    assert sum(passed for passed, _ in inflated) < 2 * threads * n * phantom().nbytes
    assert max(kept for _, kept in inflated) < 2 * phantom().nbytes


def test_sources_pickle_and_have_a_stable_identity(tmp_path):
    images = [save(tmp_path / "a.hdr", phantom()), *(nib.Nifti1Image(phantom(i), AFFINE) for i in (1, 1, 2))]
    sources = pair_images(cohort_of(images), Settings()).sources
    identities = [source.identity() for source in sources]
    assert identities == [source.identity() for source in pickle.loads(pickle.dumps(sources))]
    assert identities[1] == identities[2] != identities[3]
    assert [path.name for path in sources[0].files()] == ["a.hdr", "a.img"]


class TestScope:
    @pytest.fixture
    def inside(self, tmp_path):
        for folder in ("in", "out"):
            save(tmp_path / folder / "sub-a.nii", phantom())
        return tmp_path / "in"

    def run(self, inside, image="sub-a.nii", **options):
        (inside / "t.csv").write_text(f"subject,image\na,{image}\n")
        settings, scope = Settings(**options), Scope((inside,))
        return survey(read_table(inside / "t.csv", settings, scope), settings, scope)

    @pytest.mark.parametrize("name", ["sub-a.nii", "absent.nii"])
    @pytest.mark.parametrize("option", ["image", "images", "masks", "atlas", "mask", "labels"])
    def test_outside_is_refused_whether_or_not_it_exists(self, inside, option, name):
        options = {"atlas": str(inside / "sub-a.nii"), option: str(inside / ".." / "out" / name)}
        with pytest.raises(InputError, match="outside the folders"):
            self.run(inside, **options)

    @pytest.mark.parametrize("images", ["../out/sub-{subject}.nii", "../out/*{subject}.nii", "../out"])
    def test_patterns_and_tables(self, inside, images):
        with pytest.raises(InputError, match="outside the folders"):
            self.run(inside, images=images)
        with pytest.raises(InputError, match="outside the folders"):
            read_table(inside / images, Settings(), Scope((inside,)))

    @pytest.mark.parametrize("link", ["b.img", "b.mat"])
    def test_a_sibling_may_not_link_outside(self, inside, link):
        save(inside / "b.hdr", phantom())
        (inside / link).unlink(missing_ok=True)
        (inside / link).symlink_to(inside.parent / "out/sub-a.nii")
        with pytest.raises(InputError, match="outside the folders"):
            self.run(inside, image="b.hdr")

    @pytest.mark.parametrize("images", ["d", "d/*/sub-{subject}.nii"])
    def test_a_search_does_not_see_through_a_link(self, inside, images):
        (inside / "d").mkdir()
        (inside / "d/link").symlink_to(inside.parent / "out")
        with pytest.raises(InputError, match="no image for any"):
            self.run(inside, images=images)

    def test_names_beside_an_atlas_may_not_link_outside(self, inside):
        save(inside / "atlas.nii", np.ones(SHAPE, dtype=np.uint8))
        (inside.parent / "out/names.txt").write_text("1 Private\n")
        (inside / "atlas.txt").symlink_to(inside.parent / "out/names.txt")
        assert self.run(inside, atlas=str(inside / "atlas.nii")).atlas.names == {1: "Region 1"}
