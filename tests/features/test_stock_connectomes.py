"""Connectomes and their nodes' names, as AFNI, FSL, MATLAB toolboxes, MRtrix and xcp_d write them."""

import h5py
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from features.reading import read, written
from scipy import io, sparse, stats

from sbios_engine import InputError, fit
from sbios_engine.inputs.atlases.region_names import read_names

N, RNG = 8, np.random.default_rng(0)
TABLE = pd.DataFrame({"subject": [f"s{i}" for i in range(N)], "age": RNG.uniform(20, 70, N)})
NODES = ["left b", "left a", "right d", "right c"]
MATRICES = np.array([np.corrcoef(RNG.normal(size=(4, 30))).round(4) for _ in range(N)])
EDGES = np.float32([one[np.triu_indices(4, 1)] for one in MATRICES])
CELLS = np.array(NODES, object)


def afni(path, matrices, nodes=NODES):
    lines = [f"# {len(nodes)}  # Number of network ROIs", f"# {len(matrices)}  # Number of {path.suffix[1:]} matrices"]
    lines += ["# WITH_ROI_LABELS", "\t".join(f" {node:>10} " for node in nodes)]
    lines.append("\t".join(f" {10 * NODES.index(node) + 10:10} " for node in nodes))
    for name, matrix in matrices.items():
        lines += [f"# {name}", *("\t".join(f"{value:12.4f}" for value in row) for row in matrix)]
    path.write_text("\n".join(lines) + "\n")


def dsi_studio(path, one):
    names = np.frombuffer("".join(f"{node}\n" for node in NODES).encode(), np.uint8)
    io.savemat(path, {"connectivity": one, "name": names}, format="4")


def qsirecon(path, one):
    other = {"aal_region_labels": list("wxyz"), "aal_count_connectivity": 2 * one}
    io.savemat(path, {**other, "own_region_labels": NODES, "own_count_connectivity": one}, do_compression=True)


def conn(path, one):
    targets = np.array(["grey matter", *NODES[::-1]], object)
    io.savemat(path, {"Z": np.c_[np.ones(4), one[:, ::-1]], "names": CELLS, "names2": targets, "DOF": 100})


def version_7_3(path, one):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["fc"] = np.triu(one).T
        for node in NODES:
            file[f"#refs#/{node}"] = np.array([[ord(letter)] for letter in node], np.uint16)
            file[f"#refs#/{node}"].attrs["MATLAB_class"] = np.bytes_("char")
        file.create_dataset("labels", data=[[file[f"#refs#/{node}"].ref for node in NODES]], dtype=h5py.ref_dtype)
        file["labels"].attrs["MATLAB_class"] = np.bytes_("cell")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def probtrackx(path, one):
    np.savetxt(path, one + np.tri(4, k=-1) / 8 - np.tri(4, k=-1).T / 8, delimiter="  ", newline="  \n")


# The file's name: (its writer, its nodes have names, the matrix to pick)
FILES = {
    "one.netcc": (lambda path, one: afni(path, {"CC": one}), True, None),
    "two.netcc": (lambda path, one: afni(path, {"CC": one / 2, "FZ": one}), True, "FZ"),
    "o.grid": (lambda path, one: afni(path, {"NT": one * 0, "FA": one, "sFA": one / 2}), True, "fa"),
    "plain.mat": (lambda path, one: io.savemat(path, {"A": one, "n": 4, "series": np.ones((9, 4))}), False, None),
    "sparse.mat": (lambda path, one: io.savemat(path, {"A": sparse.csc_matrix(one)}), False, None),
    "struct.mat": (lambda path, one: io.savemat(path, {"sc": {"a": one, "b": -one, "names": CELLS}}), True, "sc.a"),
    "dsi.connectivity.mat": (dsi_studio, True, None),
    "qsirecon.mat": (qsirecon, True, "own_count_connectivity"),
    "conn.mat": (conn, True, None),
    "hdf5.mat": (version_7_3, True, None),
    "text.mat": (np.savetxt, False, None),
    "fdt_network_matrix": (probtrackx, False, None),
}


def cohort(folder, name):
    for subject, one in zip(TABLE["subject"], MATRICES, strict=True):
        (folder / subject).mkdir()
        FILES[name][0](folder / subject / name, one)
    return f"{folder}/{{subject}}/{name}"


@pytest.mark.parametrize("name", FILES)
def test_each_programs_file_gives_its_edges(tmp_path, name):
    pattern, (_, named, measure) = cohort(tmp_path, name), FILES[name]
    picked = f"[{measure}]" if measure else ""
    for options in (
        {"images": pattern, "measure": measure},
        {"features": pattern, "measure": measure},
        {"images": pattern.replace("{subject}", "{subject}*") + picked},
    ):
        values = read(TABLE, **options)[0]
        np.testing.assert_allclose(values, EDGES, atol=1e-7)
        assert values.columns[0] == ("left b -- left a" if named else "1 -- 2")


def test_the_t_of_a_picked_matrix_is_that_of_a_regression(tmp_path):
    table = TABLE.assign(matrix=[cohort(tmp_path, "two.netcc").format(subject="s0")] * N)
    table["matrix"] = [path.replace("/s0/", f"/s{i}/") for i, path in enumerate(table["matrix"])]
    result = fit(table, exposure="age", measure="FZ", method="mua", workers=1)
    lines = [stats.linregress(TABLE["age"], edge) for edge in EDGES.T]
    np.testing.assert_allclose(result.features()["effect"], [line.slope for line in lines], rtol=1e-4)
    np.testing.assert_allclose(result.features()["t"], [line.slope / line.stderr for line in lines], rtol=1e-4)


def test_several_matrices_need_a_choice(tmp_path):
    with pytest.raises(InputError, match=r"has 2 matrices\. Choose with --measure from: CC, FZ"):
        read(TABLE, images=cohort(tmp_path, "two.netcc"))


def test_an_roi_that_afni_left_out_or_filled_with_zeros_is_missing(tmp_path):
    pattern = cohort(tmp_path, "one.netcc")
    afni(tmp_path / "s1/one.netcc", {"CC": MATRICES[1][1:, 1:]}, NODES[1:])
    afni(tmp_path / "s2/one.netcc", {"CC": np.pad(MATRICES[2][1:, 1:], (1, 0))})
    expected = EDGES.copy()
    expected[1:3, :3] = np.nan
    np.testing.assert_array_equal(read(TABLE, images=pattern)[0], expected)


@pytest.mark.parametrize("name", ["one.netcc", "plain.mat", "hdf5.mat", "fdt_network_matrix"])
def test_a_file_that_was_cut_short_is_refused(tmp_path, name):
    pattern, path = cohort(tmp_path, name), tmp_path / "s3" / name
    path.write_bytes(path.read_bytes()[: 200 if name == "plain.mat" else -60])
    with pytest.raises(InputError, match=f"s3: .*{name}"):
        read(TABLE, images=pattern)


def test_a_path_length_found_in_one_direction_is_not_halved(tmp_path):
    written(tmp_path, "s0_fdt_network_matrix_lengths", "0 10 0\n20 0 7\n30 0 0\n")
    values = read(TABLE[:1], images=f"{tmp_path}/{{subject}}_fdt_network_matrix_lengths")[0]
    assert values.to_numpy().tolist() == [[15, 30, 7]]


def test_one_matlab_file_holds_everybodys_matrices(tmp_path):
    io.savemat(tmp_path / "all.mat", {"Z": np.moveaxis(MATRICES, 0, 2), "names": CELLS})
    values = read(TABLE, features=str(tmp_path / "all.mat"))[0]
    assert np.array_equal(values, EDGES) and values.columns[0] == "left b -- left a"


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (
            "0 ??? Unknown 0 0 0 0\n2 L.TH Thal 0 9 9 255\n2 L.TH Thal-Proper 0 9 9 255\n1 L.PaC para 1 2 3 255",
            "para,Thal",
        ),
        ("# lut\n1\t\tpara   1 2 3 255\n\n2\t\tThal 0 9 9 255\n2\t\tThal-Proper 0 9 9 255", "para,Thal"),
        ("1 Frontal pole 1 2 3 255\n2 Insular cortex 0 9 9 255", "Frontal pole,Insular cortex"),
        ("1 L pole 1 2 3 255\n2 R pole 0 9 9 255", "L pole,R pole"),
    ],
)
def test_mrtrix_lookup_tables_name_the_nodes(tmp_path, text, names):
    written(tmp_path, "s0.csv", "0,5\n0,0\n")
    values = read(TABLE[:1], images=f"{tmp_path}/{{subject}}.csv", labels=written(tmp_path, "lut.txt", text))[0]
    assert values.to_dict("list") == {names.replace(",", " -- "): [5]}


def test_two_regions_of_one_value_are_still_refused(tmp_path):
    written(tmp_path, "lut.txt", "1 insula 1 2 3 255\n1 thalamus 0 9 9 255\n")
    with pytest.raises(InputError, match="two names"):
        read_names(tmp_path / "lut.txt", [1])


@pytest.mark.parametrize("networks", [True, False])
def test_nodes_are_matched_on_cifti_label(tmp_path, networks):
    cortex = nib.cifti2.BrainModelAxis.from_surface(np.arange(3), 3, "CortexRight")
    axis = nib.cifti2.ParcelsAxis.from_brain_models(
        [(n, cortex[i : i + 1]) for i, n in enumerate(["R_V1", "R_4", "Put"])]
    )
    nib.Cifti2Image(np.float32([[0, 1, 2], [1, 0, 3], [2, 3, 0]]), (axis, axis)).to_filename(tmp_path / "s0.pconn.nii")
    nodes = {"index": [1, 2, 3], "label": ["Put", "Right_4", "Right_V1"], "cifti_label": ["n/a", "R_4", "R_V1"]}
    pd.DataFrame(nodes | ({"community": list("xyx")} if networks else {})).to_csv(
        tmp_path / "d.tsv", sep="\t", index=False
    )
    values, _, found = read(TABLE[:1], images=f"{tmp_path}/{{subject}}.pconn.nii", labels=str(tmp_path / "d.tsv"))
    assert values.iloc[0].to_dict() == {"Right_V1 -- Right_4": 1, "Right_V1 -- Put": 2, "Right_4 -- Put": 3}
    assert found.grid.network.tolist() == [0, int(networks), 0]
