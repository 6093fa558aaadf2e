"""From surface files to stable maps: python benchmarks/surface_speed.py SCRATCH [--only cifti fsaverage]

cifti is 91,282 grayordinates, and needs the extra hcp. fsaverage is 327,684 vertices: fsaverage5 subdivided twice,
which has the full mesh's size and needs no download.
"""

import argparse
import json
import time
from collections.abc import Callable
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from measure import SBIOS, measure

from sbios_engine.inputs.atlases.parcellations import aal
from sbios_engine.inputs.images.files import Volume
from sbios_engine.inputs.images.meshes import FS_LR, mesh_for, template
from sbios_engine.scope import ANYWHERE
from sbios_engine.space import graph
from sbios_engine.space.mesh import CORTEX, Mesh

Writer = Callable[[int, np.ndarray], dict[str, str]]
_DEEP = 31_870


def cifti(folder: Path) -> tuple[Mesh, Writer, list[str]]:
    blank = Volume(image=nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(np.zeros(FS_LR, "f4"))]))
    left, right = mesh_for(Volume(sides=(("L", blank), ("R", blank))), None, ANYWHERE)[0].surfaces
    atlas, part = aal(), nib.cifti2.BrainModelAxis.from_mask
    labels, affine = atlas.labels[::2, ::2, ::2], atlas.grid.affine @ np.diag([2, 2, 2, 1])
    deep = np.isin(labels, [37, 38, 41, 42, *range(71, 79), *range(91, 117)])
    deep.ravel()[np.flatnonzero(deep)[_DEEP:]] = False
    axis = part(~left.wall, CORTEX["L"]) + part(~right.wall, CORTEX["R"])
    axis += part(deep & (labels < 91), "other_grey_matter", affine) + part(deep & (labels >= 91), "cerebellum", affine)
    image = nib.Cifti2Image(np.zeros((1, len(axis)), "f4"), (nib.cifti2.ScalarAxis(["map"]), axis))
    image.nifti_header.set_intent("ConnDenseScalar")
    mesh, head = mesh_for(Volume(image=image), None, ANYWHERE)[0], image.to_bytes()[: -4 * len(axis)]

    def write(i: int, values: np.ndarray) -> dict[str, str]:
        assert mesh.cifti is not None
        (folder / f"{i}.dscalar.nii").write_bytes(head + values[mesh.cifti.elements].tobytes())
        return {"image": f"{i}.dscalar.nii"}

    return mesh, write, []


def fsaverage(folder: Path) -> tuple[Mesh, Writer, list[str]]:
    for surface in template(10_242).surfaces:
        points, faces = surface.points, surface.faces
        for _ in range(2):
            ends, middle = np.unique(np.sort(graph.face_pairs(faces), axis=1), axis=0, return_inverse=True)
            (a, b, c), (ca, ab, bc) = faces.T, middle.reshape(-1, 3).T + len(points)
            points = np.vstack([points, points[ends].mean(axis=1)])
            faces = np.hstack([[a, ab, ca], [b, bc, ab], [c, ca, bc], [ab, bc, ca]]).T
        nib.freesurfer.write_geometry(folder / f"{surface.side.lower()}h.white", points, faces)

    def write(i: int, values: np.ndarray) -> dict[str, str]:
        for prefix, half in zip(("lh", "rh"), np.split(values, 2), strict=True):
            nib.save(nib.MGHImage(half[:, None, None], np.eye(4)), folder / f"{prefix}.{i}.mgh")
        return {prefix: f"{prefix}.{i}.mgh" for prefix in ("lh", "rh")}

    names, given = write(0, np.zeros(2 * len(points), "f4")), f"{folder}/lh.white,{folder}/rh.white"
    first = Volume(
        sides=tuple((side, Volume((folder / name,))) for side, name in zip("LR", names.values(), strict=True))
    )
    return mesh_for(first, given, ANYWHERE)[0], write, ["--mesh", given]


def main() -> None:
    kinds = {"cifti": cifti, "fsaverage": fsaverage}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("--only", nargs="+", choices=kinds, default=kinds)
    parser.add_argument("--subjects", type=int, default=1000)
    given = parser.parse_args()
    for kind in given.only:
        (folder := given.scratch.absolute() / kind).mkdir(parents=True, exist_ok=True)
        (mesh, write, options), rng, rows = kinds[kind](folder), np.random.default_rng(0), []
        points, smooth = mesh.to_mm(np.arange(mesh.size)), mesh.smoother(np.arange(mesh.size), 3.0)
        centres = ((-44, 26, 22), (58, -22, -4), (14, -18, 8))
        truth = sum(np.maximum(1 - (np.linalg.norm(points - centre, axis=1) / 18) ** 4, 0) for centre in centres)
        for start in range(0, given.subjects, 8):
            noise = smooth(rng.standard_normal((min(8, given.subjects - start), mesh.size), np.float32))
            for i, own in enumerate(noise / noise.std(), start):
                x, z = rng.standard_normal(2)
                rows.append({"subject": f"s{i}", "x": x, "z": z} | write(i, (9 + own + 0.15 * x * truth).astype("f4")))
        (table := pd.DataFrame(rows)).to_csv(folder / "subjects.csv", index=False)
        began = time.perf_counter()
        for name in table.iloc[:, 3:].to_numpy().ravel():
            nib.load(folder / name).get_fdata(dtype=np.float32)  # type: ignore[attr-defined]
        reading = time.perf_counter() - began
        command = (
            f"fit {folder}/subjects.csv --exposure x --confounders z --until-converged --out {folder}/run --overwrite"
        )
        cost = measure(*SBIOS, *command.split(), *options)
        summary = json.loads((folder / "run/summary.json").read_text())
        print(f"{kind}, {given.subjects:,} subjects at {summary['voxels']['analysed']:,}: {cost}")
        print(
            f"    nibabel read them in {reading:.1f} s; the fit took "
            f"{cost.seconds / (2 * reading + 30):.2f}× (2 reads + 30 s)"
        )
        print(
            f"    {summary['diagnostics']['verdict']['headline']}, {summary['sampling']}, {summary['timings']}",
            flush=True,
        )


if __name__ == "__main__":
    main()
