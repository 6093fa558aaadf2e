"""The surface demo: cortical thickness on fsaverage5, which thins with age in a few places. All of it is invented."""

import numpy as np

from sbios_engine.inputs.atlases.surface import aal_at
from sbios_engine.inputs.images.meshes import template
from sbios_engine.simulate.simulation import Simulation, Stream, generator, subject_table, uniform_rows

OPTIONS = {"exposure": "age", "confounders": "sex"}

# Each patch is a centre in MNI mm, a radius in mm along the surface, and a peak in mm a year.
_AGE = (
    ((-44, 26, 22), 38, -0.009),  # left inferior and middle frontal gyri
    ((-8, -56, 34), 28, -0.008),  # left precuneus
    ((58, -22, -4), 36, -0.009),  # right superior temporal sulcus
    ((8, 34, 20), 24, 0.008),  # right anterior cingulate
)
_NOISE_SIGMA_MM = 5.0


def cortex(*, subjects: int, seed: int, noise: float) -> Simulation:
    """`noise` is the sd between subjects, in mm."""
    mesh = template(10_242)
    every, labels, names = np.arange(mesh.size), np.zeros(mesh.size, np.int32), dict[int, str]()
    for surface, at in mesh.parts:
        nearest, names = aal_at(surface.points, surface.side)
        # Each vertex takes the commonest label around it, which tidies the borders.
        present = np.unique(nearest)
        votes = mesh.smoother(every[at], mesh.step_mm)((nearest == present[:, None]).astype(np.float32))
        labels[at] = present[votes.argmax(axis=0)] * ~surface.wall
    inside, truth = labels > 0, np.zeros(mesh.size, np.float32)
    for centre, radius, peak in _AGE:
        middle = np.linalg.norm(mesh.to_mm(every) - centre, axis=1).argmin()
        distance = np.linalg.norm(mesh.unfolded(every) - mesh.unfolded(middle), axis=1)
        truth += peak * np.maximum(1 - (distance / radius) ** 4, 0) * inside

    draws = uniform_rows(seed, subjects, 3)
    age, male = np.round(45 + 17.5 * (draws[:, 0] + draws[:, 1]), 1), draws[:, 2] < 0.48
    baseline = 2.6 - 0.3 * np.concatenate([surface.depth for surface in mesh.surfaces])
    smooth = mesh.smoother(every, _NOISE_SIGMA_MM)
    scale = noise / smooth(generator(0, Stream.CONFOUNDER_MAPS).standard_normal(mesh.size, np.float32)).std()

    def subject(i: int) -> tuple[np.ndarray, np.ndarray]:
        rng = generator(seed, Stream.IMAGE, i)
        own = scale * smooth(rng.standard_normal(mesh.size, np.float32)) + 0.3 * noise * rng.standard_normal()
        return ((baseline + own + (age[i] - 62.5) * truth + 0.03 * male[i]) * inside).astype(np.float32), inside

    table = subject_table({"age": age, "sex": np.where(male, "M", "F")})
    named = {value: names[value] for value in np.unique(labels[inside]).tolist()}
    return Simulation(mesh, labels, named, truth, table, subject, dict(OPTIONS), in_mni=True)
