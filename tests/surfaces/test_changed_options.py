"""A prepared cohort notices a change in any file behind its options."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from surfaces.sheets import DATA, FACES, POINTS, ROW, V, frame_of, gifti, saved, write_mesh

from sbios_engine import InputError, fit, prepare


def refit(cohort, **options):
    return fit(cohort, exposure="x", method="mua", workers=1, **options)


def write_options(folder, cut=5):
    folder.mkdir(exist_ok=True)
    for side in POINTS:
        colours = np.array([[1, 0, 0, 0], [2, 0, 0, 0]])
        nib.freesurfer.write_annot(folder / f"{side}.a.annot", np.int32(cut < ROW), colours, ["back", "front"])
        arrays = [nib.gifti.GiftiDataArray(np.float32(cut != ROW), meta={"Name": name}) for name in ("most", "same")]
        saved(folder / f"{side}.m.gii", nib.GiftiImage(darrays=arrays))
    return {"atlas": f"{folder}/{{hemi}}.a.annot", "mask": f"{folder}/{{hemi}}.m.gii[most]", "mesh": write_mesh(folder)}


def test_each_hemispheres_atlas_mask_and_mesh_is_watched_and_may_move(tmp_path):
    own, other = tmp_path / "own", tmp_path / "other"
    frame = frame_of(left=[gifti(row[:V]) for row in DATA], right=[gifti(row[V:]) for row in DATA])
    options, others = write_options(own), write_options(other, cut=8)
    nib.freesurfer.write_geometry(other / "rh.white", 2 * POINTS["rh"], FACES)
    cohort = prepare(frame, out=tmp_path / "cohort", workers=1, **options)
    shutil.copytree(own, tmp_path / "copy")
    moved = {name: text.replace(str(own), str(tmp_path / "copy")) for name, text in options.items()}
    assert refit(cohort, **moved).model.space.region_sizes.tolist() == [70, 112, 70, 112]
    for name, text in [*others.items(), ("mask", options["mask"].replace("[most]", "[same]"))]:
        with pytest.raises(InputError, match=f"was prepared with --{name}"):
            refit(cohort, **{name: text})
    for name in ("rh.a.annot", "lh.m.gii", "rh.white"):
        shutil.copy(other / name, own)
        with pytest.raises(InputError, match=f"(?s)have changed.*{name}"):
            refit(cohort)


def test_both_halves_of_a_volume_atlas_and_the_names_beside_it_are_watched(tmp_path):
    frame = frame_of(image=[nib.Nifti1Image(row[:64].reshape(4, 4, 4), np.eye(4)) for row in DATA])
    labels = np.int16(np.indices((4, 4, 4))[0] // 2 + 1)
    saved(tmp_path / "a.img", nib.Nifti1Pair(labels, np.eye(4)))
    (tmp_path / "a.txt").write_text("1 back\n2 front\n")
    cohort = prepare(frame, out=tmp_path / "cohort", workers=1, atlas=f"{tmp_path}/a.hdr[0]")
    saved(tmp_path / "a.img", nib.Nifti1Pair(3 - labels, np.eye(4)))
    (tmp_path / "a.txt").write_text("1 front\n2 back\n")
    with pytest.raises(InputError, match=r"(?s)have changed.*a\.img.*a\.txt"):
        refit(cohort)
