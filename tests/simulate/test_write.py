import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from sbios_engine.errors import InputError
from sbios_engine.simulate.designs import make_design
from sbios_engine.simulate.write import simulate, simulation_settings

TINY = {"subjects": 3, "size": 12}


@pytest.mark.parametrize("design", ["demo", "pattern-1", "low-resolution"])
def test_the_files_hold_the_simulation(design, tmp_path):
    settings = simulate(design, tmp_path, **TINY)
    assert settings == simulation_settings(design, tmp_path)
    simulation = make_design(design, **TINY)
    table = pd.read_csv(settings.table)
    pd.testing.assert_frame_equal(table.drop(columns=["image", "mask"]), simulation.table)
    expected = dict(zip((table["image"][2], table["mask"][2]), simulation.subject(2), strict=True))
    expected[settings.truth] = simulation.truth
    if design != "demo":
        expected[settings.atlas] = simulation.labels
    for name, volume in expected.items():
        image = nib.load(tmp_path / name)
        np.testing.assert_allclose(image.affine, simulation.grid.affine, atol=1e-5)
        np.testing.assert_array_equal(image.get_fdata().reshape(volume.shape), volume)


def test_files_are_replaced_only_when_asked_and_others_never(tmp_path):
    out, linked = tmp_path / "out", tmp_path / "precious.txt"
    out.mkdir()
    for path in (out / "subjects.csv", out / "notes.txt", linked):
        path.write_text("mine")
    (out / "truth.nii.gz").hardlink_to(linked)
    with pytest.raises(InputError, match="already holds files"):
        simulate("pattern-1", out, **TINY)
    with pytest.raises(InputError, match=r"truth\.nii\.gz, subjects\.csv, which SBIOS did not write"):
        simulate("pattern-1", out, overwrite=True, **TINY)
    assert (out / "subjects.csv").read_text() == "mine"
    for name in ("subjects.csv", "truth.nii.gz"):
        (out / name).unlink()
    for subjects in (4, 3):
        simulate("pattern-1", out, overwrite=True, **TINY | {"subjects": subjects, "seed": subjects})
    assert len(pd.read_csv(out / "subjects.csv")) == 3
    assert (out / "notes.txt").read_text() == linked.read_text() == "mine"


def test_a_cancelled_simulation_leaves_no_table(tmp_path):
    def report(stage, done, total):
        if done == 2:
            raise KeyboardInterrupt

    simulate("pattern-1", tmp_path, **TINY)
    with pytest.raises(KeyboardInterrupt):
        simulate("pattern-1", tmp_path, seed=1, overwrite=True, report=report, **TINY)
    assert not (tmp_path / "subjects.csv").exists()


def test_a_wrong_design_or_folder_is_a_plain_error(tmp_path):
    with pytest.raises(InputError, match="Choose from demo, surface, pattern-1"):
        simulate("pattern-3", tmp_path / "out")
    assert not (tmp_path / "out").exists()
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="can't be written"):
        simulate("pattern-1", tmp_path / "file" / "out", **TINY)
