"""A matrix or a parcellated file for each subject."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from features.reading import read, written

from sbios_engine import InputError

NODES = ["b", "a", "d", "c"]
BASE = np.add.outer([1, 2, 4, 8], [1, 2, 4, 8]) / 16 * (1 - np.eye(4))
MATRICES = [pd.DataFrame(BASE * (i + 1), NODES, NODES) for i in range(3)]
EDGES = np.float32([one.to_numpy()[np.triu_indices(4, 1)] for one in MATRICES])
TABLE = pd.DataFrame({"subject": ["s0", "s1", "s2"]})


def parcels(names):
    voxels = [np.array([[NODES.index(name), 0, 0]]) for name in names]
    return nib.cifti2.ParcelsAxis(names, voxels, [{} for _ in names], np.eye(4), (4, 1, 1), {})


def cifti(values, axes, path):
    image = nib.Cifti2Image(np.float32(values), axes)
    image.nifti_header.set_intent(3000)
    image.to_filename(path)


def bare(**options):
    return lambda one, path: one.to_csv(path, header=False, index=False, **options)


WRITERS = {
    "commas.csv": bare(),
    "spaces.txt": lambda one, path: np.savetxt(path, one, header="made by a tool", newline=" \n"),
    "decimal commas.csv": bare(sep=";", decimal=","),
    "trailing.csv": bare(lineterminator=",\r\n"),
    "upper.csv": lambda one, path: np.savetxt(path, np.triu(one), delimiter=","),
    "lower.tsv": lambda one, path: bare(sep="\t")(one.where(np.tri(4, dtype=bool)), path),
    "only above.csv": lambda one, path: bare()(one.mask(np.tri(4, dtype=bool)), path),
    "no diagonal.tsv": lambda one, path: bare(sep="\t")(one.mask(np.eye(4, dtype=bool)), path),
    "array.npy": lambda one, path: np.save(path, one + np.diag([np.inf] * 4)),
    "numbered.csv": lambda one, path: pd.DataFrame(one.to_numpy()).to_csv(path),
    "numbered above.csv": lambda one, path: pd.DataFrame(one.to_numpy()).to_csv(path, index=False),
    "codes.txt": lambda one, path: np.savetxt(path, np.block([[np.arange(5.0)], [np.c_[1:5], one.to_numpy()]])),
    "labelled.tsv": lambda one, path: one.mask(np.eye(len(one), dtype=bool)).to_csv(
        path, sep="\t", index_label="Node", na_rep="n/a"
    ),
    "labelled above.csv": lambda one, path: one.to_csv(path, index=False, quoting=2),
    "no corner.txt": lambda one, path: one.to_csv(path, sep=" ", index_label=False),
    "x.pconn.nii": lambda one, path: cifti(one, (parcels(list(one.index)), parcels(list(one))), path),
}


def cohort(folder, ending, matrices=MATRICES):
    for i, one in enumerate(matrices):
        WRITERS[ending](one, folder / f"s{i}_{ending}")
    return {"images": f"{folder}/{{subject}}_{ending}"}


@pytest.mark.parametrize("ending", WRITERS)
def test_every_way_to_save_a_matrix_gives_its_edges(tmp_path, ending):
    np.testing.assert_array_equal(read(TABLE, **cohort(tmp_path, ending))[0], EDGES)


@pytest.mark.parametrize("ending", ["labelled.tsv", "x.pconn.nii"])
def test_labels_in_another_order_are_matched_and_a_lost_node_is_missing(tmp_path, ending):
    odd = [MATRICES[0], MATRICES[1].loc[list("cadb"), list("cadb")], MATRICES[2], MATRICES[0].iloc[1:, 1:]]
    values = read(pd.DataFrame({"subject": [f"s{i}" for i in range(4)]}), **cohort(tmp_path, ending, odd))[0]
    assert list(values)[:2] == ["b -- a", "b -- d"]
    np.testing.assert_array_equal(values, [*EDGES, [np.nan] * 3 + list(EDGES[0, 3:])])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",b,a,d,c\nb,0,1,2,3\na,1,0,4,5\nd,2,4,0,6\n", "is 3 × 4, where a square"),
        (",b,a,d,c\nb,0,1,2,3\na,1,0,4,5\nd,2,4,0,6\nc,3,5,7,0\n", "not symmetric: row d, column c has 6"),
        (",b,a,d,e\nb,0,1,2,3\na,1,0,4,5\nd,2,4,0,6\ne,3,5,6,0\n", "labels that most files lack: e"),
        (",b,a,d,c\nb,0,1,2,3\na,1,0,4\nd,2,4,0,6\nc,3,5,6,0\n", "4 cells in row 2"),
        (",b,a,d,c\nb,0,1,2,3\na,1,0,?,5\nd,2,4,0,6\nc,3,5,6,0\n", r"'\?' in row 2"),
        ("0,3,2,1\n3,0,4,5\n2,4,0,6\n1,5,6,0\n", "has no labels, unlike most"),
        ("", "is empty"),
    ],
)
def test_a_bad_matrix_is_named_with_its_subject(tmp_path, text, message):
    options = cohort(tmp_path, "labelled.tsv")
    written(tmp_path, "s1_labelled.tsv", text)
    with pytest.raises(InputError, match=f"s1: .*s1_labelled.tsv .*{message}"):
        read(TABLE, **options)


@pytest.mark.parametrize(
    ("ending", "text"),
    [
        ("labelled.tsv", "name,network\na,X\nb,Y\nc,X\nd,Y\n"),
        ("commas.csv", "Our nodes,\nname,network\nb,Y\na,X\nd,y\nc,X\n"),
        ("commas.csv", "index\tlabel\tnetwork_label\n4\tc\tX\n1\tb\tY\n2\ta\tX\n3\td\tY\n"),
        ("numbered.csv", "Y\nX\nY\nX\n"),
        ("commas.csv", "".join(f"{i + 1}\t7Networks_LH_{n}_{i + 1}\t1\t2\t3\t0\n" for i, n in enumerate("YXYX"))),
    ],
)
def test_labels_put_each_edge_in_its_pair_of_networks(tmp_path, ending, text):
    atlas = read(TABLE, labels=written(tmp_path, "nodes.txt", text), **cohort(tmp_path, ending))[2].atlas
    assert [atlas.names[value] for value in atlas.labels] == [
        "Y -- X",
        "Y -- Y",
        "Y -- X",
        "Y -- X",
        "X -- X",
        "Y -- X",
    ]


@pytest.mark.parametrize(
    ("ending", "message"),
    [("labelled.tsv", "no row for these nodes of the matrices: d"), ("commas.csv", "names 3 nodes")],
)
def test_labels_of_other_nodes_are_refused(tmp_path, ending, message):
    with pytest.raises(InputError, match=message):
        read(TABLE, labels=written(tmp_path, "n.csv", "name,network\na,X\nb,Y\nc,X\n"), **cohort(tmp_path, ending))


def test_labels_with_a_row_for_the_background_shift_no_node(tmp_path):
    labels = written(tmp_path, "n.csv", "index,name,network\n0,none,\n1,b,Y\n2,a,X\n3,d,Y\n4,c,X\n")
    with pytest.raises(InputError, match="names 5 nodes, and the matrices have 4"):
        read(TABLE, labels=labels, **cohort(tmp_path, "numbered.csv"))


def test_parcellated_scalars_are_matched_on_their_names(tmp_path):
    for i, names in enumerate([NODES, NODES[::-1], NODES]):
        values = [[NODES.index(name) * (i + 1) for name in names]]
        cifti(values, (nib.cifti2.ScalarAxis(["thickness"]), parcels(names)), tmp_path / f"s{i}.pscalar.nii")
    values = read(TABLE, images=f"{tmp_path}/{{subject}}.pscalar.nii")[0]
    assert list(values) == NODES and np.array_equal(values, np.outer([1, 2, 3], range(4)))


def test_every_bad_matrix_is_listed_at_once(tmp_path):
    matrices = [MATRICES[0] + np.eye(4, k=1) * (i in (0, 1)) for i in range(20)]
    with pytest.raises(InputError, match=r"s0: .*not symmetric.*\n.*s1: .*not symmetric"):
        read(pd.DataFrame({"subject": [f"s{i}" for i in range(20)]}), **cohort(tmp_path, "commas.csv", matrices))
