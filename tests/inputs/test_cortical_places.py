"""What a vertex in a template's patch is called."""

import numpy as np
from nilearn import datasets

from sbios_engine.inputs.atlases.atlas import PATCHES
from sbios_engine.inputs.atlases.places import place_names
from sbios_engine.space.mesh import Mesh, Surface
from sbios_engine.space.space import Space


def test_a_vertex_is_named_for_its_own_place_and_not_its_patchs():
    parts, surfaces = datasets.load_fsaverage("fsaverage5")["pial"].parts, []
    for side, part in (("L", parts["left"]), ("R", parts["right"])):
        points, flat = part.coordinates, np.zeros(part.n_vertices)
        surfaces.append(Surface(side, points, part.faces, points, flat, flat > 0, points, "Cortex"))
    mesh = Mesh("fsaverage5", tuple(surfaces), True)
    every = np.arange(mesh.size)
    space = Space(mesh, every, every * 0, ("Left patch 1 (near Cuneus_L)",), PATCHES, True)
    landmarks = [(-36, 6, 2), (7, -56, 44), (-58, -34, -2)]
    vertices = np.array([np.linalg.norm(space.points() - at, axis=1).argmin() for at in landmarks])
    assert place_names(space, vertices).tolist() == ["near Insula_L", "near Precuneus_R", "near Temporal_Mid_L"]
