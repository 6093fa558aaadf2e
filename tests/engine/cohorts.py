"""Small cohorts for the engine's tests."""

from dataclasses import dataclass

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage

from sbios_engine import Settings, prepare
from sbios_engine.design.design import build_design
from sbios_engine.pool import Pool, silent
from sbios_engine.run.build import Builder
from sbios_engine.run.given import GivenMaps
from sbios_engine.store.cohort import Cohort

AFFINE = np.array([[2.0, 0, 0, -11], [0, 2.5, 0, -11], [0, 0, 3, -4], [0, 0, 0, 1]])
QUICK = {"exposure": "x", "confounders": "z", "warmup": 100, "draws": 100}


@dataclass
class Toy:
    images: np.ndarray  # subjects first, NaN where missing
    covariates: pd.DataFrame
    truth: np.ndarray
    labels: np.ndarray

    @property
    def atlas(self):
        return nib.Nifti1Image(self.labels.astype(np.int16), AFFINE)

    def frame(self):
        return self.covariates.assign(image=[nib.Nifti1Image(image, AFFINE) for image in self.images])

    def write(self, folder):
        """Files on disk; returns the table. The atlas is atlas.nii.gz beside it."""
        folder.mkdir(parents=True, exist_ok=True)
        names = [f"{subject}.nii.gz" for subject in self.covariates["subject"]]
        for name, image in zip(names, self.images, strict=True):
            nib.save(nib.Nifti1Image(image, AFFINE), folder / name)
        nib.save(self.atlas, folder / "atlas.nii.gz")
        self.covariates.assign(image=names).to_csv(folder / "subjects.csv", index=False)
        return folder / "subjects.csv"

    def at(self, model):
        """The images (subjects, voxels) in the order of a model's vectors."""
        return self.images.reshape(len(self.images), -1)[:, model.space.voxels].astype(float)


def toy(n=150, shape=(12, 10, 4), peak=0.5, missing=0.25, smooth=1.0, seed=0):
    """A positive effect of x on the left and a negative one on the right; the first rows of y are patchy."""
    rng = np.random.default_rng(seed)
    ijk = np.moveaxis(np.indices(shape), 0, -1)
    middle = (shape[2] - 1) / 2

    def bump(centre):
        return np.exp(-((ijk - centre) ** 2).sum(-1) / 8)

    truth = bump((2, 2, middle)) - bump((shape[0] - 3, shape[1] - 3, middle))
    truth = peak * np.where(abs(truth) > 0.3, truth, 0)
    x = rng.normal(50, 2, n)
    z = rng.standard_normal(n) + 0.15 * (x - 50)
    noise = ndimage.gaussian_filter(rng.standard_normal((n, *shape)), (0, smooth, smooth, smooth), mode="wrap")
    noise = noise / noise.std() + 0.5 * rng.standard_normal((n, *shape))
    images = 20 + np.multiply.outer(x - 50, truth) + 0.4 * z[:, None, None, None] + noise
    images[(ijk[..., 1] < 3) & (rng.random(images.shape) < missing)] = np.nan
    covariates = pd.DataFrame(
        {"subject": [f"sub-{i + 1}" for i in range(n)], "x": x, "z": z, "sex": rng.choice(["F", "M"], n)}
    )
    labels = 1 + (ijk[..., 0] >= shape[0] // 2) + 2 * (ijk[..., 1] >= shape[1] // 2)
    return Toy(images.astype(np.float32), covariates, truth, labels)


def shared_noise(n, shape=(14, 14, 10), seed=0, sigma=1.2):
    """Images with no effect, as real ones are: a few brain-wide patterns, smooth noise, and subjects who differ."""
    rng = np.random.default_rng(seed)

    def fields(count, width):
        field = ndimage.gaussian_filter(rng.standard_normal((count, *shape)), (0, width, width, width), mode="wrap")
        return field / field.std()

    images = fields(n, sigma) + np.tensordot(rng.standard_normal((n, 3)), 0.6 * fields(3, 4), 1)
    return images * np.exp(rng.normal(0, 0.3, (n, 1, 1, 1)))


def of_images(images, **covariates):
    """A cohort in two regions."""
    table = pd.DataFrame({"subject": [f"sub-{i + 1}" for i in range(len(images))], **covariates})
    labels = 1 + (np.indices(images.shape[1:])[0] >= images.shape[1] // 2)
    return Toy(images.astype(np.float32), table, np.zeros(labels.shape), labels)


def model_of(cohort, folder, **options):
    """The model, settings, stored cohort and design, with no sampling."""
    settings = Settings(**({"exposure": "x", "confounders": "z"} | options))
    stored = Cohort.open(
        prepare(cohort.frame(), out=folder / "cohort", atlas=cohort.atlas, zeros=settings.zeros, workers=1)
    )
    design = build_design(stored.table, settings)
    with Pool(1) as pool:
        builder = Builder(design, settings, GivenMaps({}), pool, silent)
        return builder.with_basis(builder.from_cohort(stored)), settings, stored, design


def finite_gradient(function, point, step=1e-4):
    return np.array([(function(point + e) - function(point - e)) / (2 * step) for e in step * np.eye(len(point))])


def same_maps(first, second):
    return all(np.array_equal(first.values(name), second.values(name)) for name in ("effect", "effect_sd", "selected"))
