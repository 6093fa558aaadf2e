"""The paper's samplers, `sbiosimp`, `sbios0` and `bios`: one loop, after its Algorithm 1.

They differ in the θ_β step and in what fills a missing value. Images are standardised per voxel and
covariates per column, except in the authors' variant. K counts the E exposures and then the confounders.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.model import Model
from sbios_engine.pool import Pool, Report
from sbios_engine.samplers.interface import Steps, SubjectData, Sums, diverged
from sbios_engine.samplers.noise import normals, stream
from sbios_engine.samplers.packed import log_odds, pack, share_out
from sbios_engine.samplers.published.full_pass import BlockState, Pass, pass_block
from sbios_engine.samplers.published.gibbs import draw_theta, draw_variance
from sbios_engine.samplers.published.kernel import (
    BETA_PRIOR,
    ETA_PRIOR,
    GAMMA_PRIOR,
    NOISE,
    Iteration,
    PublishedChains,
    PublishedConstants,
    advance_blocks,
)
from sbios_engine.samplers.published.workspace import BlockFiles, Workspace
from sbios_engine.settings import Settings, variant_defaults
from sbios_engine.store.batches import Batches
from sbios_engine.store.prepare import require_space

_START, _BATCHES, _UNIFORMS, _NORMALS, _VARIANCES, _PASS_VARIANCES = range(30, 36)  # random streams
_FULL_STEP_RATIO = 16  # subjects per subsampled one, beyond which the step shrinks in proportion
# Found by simulation: with three times the step, δ turns to 0 at real effects too. See docs/methods.md.
_SPREAD, _LARGEST_LAST = 2 / 3, 0.25
_AUTHORS_FIRST_STEP = 0.001  # it goes with their schedule, and not with a user's own
_DIVERGED = 5.0  # root mean square of β, in sds of the image per sd of the exposure


@dataclass(eq=False)
class PublishedState:
    """`kernel.PublishedChains` gives the shapes of the first six, and `full_pass.PassSums` of the sums."""

    theta: np.ndarray
    coefficients: np.ndarray
    delta: np.ndarray
    variances: np.ndarray
    design_sums: np.ndarray
    voxel_sums: np.ndarray
    subsample_sums: np.ndarray
    subsample_grams: np.ndarray  # (T, C, blocks, E, K)
    squares: np.ndarray
    step_a: np.ndarray  # (C,)
    passes: int = 0  # done so far; the latest wrote imputation generation passes − 1


class Published:
    def __init__(self, model: Model, settings: Settings, pool: Pool, workspace: Workspace, report: Report) -> None:
        self._model, self._settings, self._pool, self._workspace = model, settings, pool, workspace
        self._sgld = settings.offers.subsamples
        self.scalar_names = ("Residual norm", "σ_Y", "σ_β", "σ_γ", "σ_η") + ("Step size",) * self._sgld
        terms, fit, authors = model.terms, model.fits.plain, settings.variant == "authors"
        # The authors' SGLD gives η one small Langevin step a pass, which leaves it as good as 0.
        self._authors, self._draws_eta = authors, not (authors and self._sgld)
        # The images are centred on the fitted intercept, so it needs no θ unless it is the exposure.
        n_columns = len(terms.names) - (not terms.one_sample)
        design = workspace.design.matrix + workspace.design.offsets * (authors and not terms.one_sample)
        spread = np.sqrt(np.mean(design[:, :n_columns] ** 2, axis=0))
        units = np.ones(n_columns) if authors else spread
        self._design = np.ascontiguousarray(design[:, :n_columns] / units, np.float32)
        self.scale = np.ones_like(fit.image_sd) if authors else fit.image_sd
        centre = np.zeros(len(self.scale)) if terms.one_sample or authors else fit.coefficients[-1]
        self.exposure_scale, self.confounder_scale = np.split(1 / units, [terms.n_exposures])
        self._fitted = fit.coefficients[:n_columns] * units[:, None] / self.scale
        # An unstable step need not reach infinity: δ turns to 0 and leaves β far out, with PIP near 0.
        images = np.mean(fit.image_sd**2 + fit.mean**2) / spread[: terms.n_exposures].min() ** 2 if authors else 0.0
        plausible = max(1.0, images, np.mean(self._fitted[: terms.n_exposures] ** 2), settings.beta_variance or 0.0)
        self._most_squares = _DIVERGED**2 * plausible * terms.n_exposures * len(self.scale)
        drawn = {"σ_γ": n_columns > terms.n_exposures, "σ_η": self._draws_eta}
        self.scalar_names = tuple(name for name in self.scalar_names if drawn.get(name, True))

        self._basis = pack(model)
        self._shares = share_out(self._basis, pool.workers)
        gram = self._design.T.astype(float) @ self._design
        shuffled = np.random.default_rng([settings.seed, _BATCHES]).permutation(len(self._design))
        self._batches = np.array_split(shuffled, -(-len(shuffled) // settings.batch_size))
        self._subsampled = min(settings.subsample, len(self._batches[-1])) / len(self._design)
        self._fixed = PublishedConstants(
            gram.astype(np.float32),
            (1 / np.concatenate([block.eigenvalues for block in model.basis.blocks])).astype(np.float32),
            np.array([log_odds(indicator.prior) for indicator in model.inferences]),
            np.array([model.indicator_of(e) for e in range(terms.n_exposures)]),
            stream(settings.seed, _UNIFORMS),
            prior_scale=1 / self._subsampled if authors else 1.0,
            gated=authors,
            gamma_first=authors,
            gamma_steps=authors and settings.offers.imputes,
            counts_draws=authors,
        )
        self._prior_curvature = self._fixed.prior_scale * float(self._fixed.inverse_eigenvalues.max())
        self._information = float(np.linalg.eigvalsh(gram[: terms.n_exposures, : terms.n_exposures])[-1])

        self._files = [BlockFiles(workspace.folder, b, block) for b, block in enumerate(model.basis.blocks)]
        workspace.claim(path for files in self._files for path in files.projections)
        tasks = [(f, *(a[f.block.voxels] for a in (workspace.rows, centre, self.scale))) for f in self._files]
        exposures = self._design[:, : terms.n_exposures]
        project = partial(_project, workspace.batches, exposures, settings.offers.imputes)
        self._observed_sums = np.concatenate(list(pool.stage("Projecting the images", report, project, tasks)), axis=1)

    def initial_state(self) -> PublishedState:
        model, settings = self._model, self._settings
        (n, n_columns), n_exposures, chains = self._design.shape, model.terms.n_exposures, settings.n_chains
        theta = np.concatenate([self._fitted[:, block.voxels] @ block.vectors for block in model.basis.blocks], axis=1)
        noise = np.random.default_rng([settings.seed, _START]).standard_normal((chains, *theta.shape))
        theta = (theta + noise * np.sqrt(model.basis.residual_variance / n)).astype(np.float32)
        if settings.start != "mua":
            theta[:] = settings.start == "ones"
        variances = np.full((chains, 4), settings.start_sd**2)
        variances[:, BETA_PRIOR] = settings.beta_variance or settings.start_sd**2
        p, span = len(self.scale), settings.eta_every * self._sgld
        return PublishedState(
            theta=theta[:, :n_exposures].copy(),
            coefficients=theta,
            delta=np.ones((len(model.inferences), chains, p), np.uint8),
            variances=variances,
            design_sums=np.zeros_like(theta),
            voxel_sums=np.zeros((chains, n_exposures, p), np.float32),
            subsample_sums=np.zeros((span, chains, n_exposures, theta.shape[-1]), np.float32),
            subsample_grams=np.zeros((span, chains, len(model.basis.blocks), n_exposures, n_columns), np.float32),
            squares=np.zeros(chains),
            step_a=np.full(chains, settings.step_a or 0.0),
        )

    def stretch(self, iteration: int) -> int:
        every = self._settings.eta_every
        return min(every - iteration % every, 10 - iteration % 10)

    def advance(self, state: PublishedState, iteration: int, counted: np.ndarray, sums: Sums) -> Steps:
        settings, chains = self._settings, self._settings.n_chains
        if iteration % settings.eta_every == 0:
            self.full_pass(state, iteration)
        theta = np.empty((len(counted), *state.theta.shape), np.float32)
        delta = np.empty((len(state.delta), len(counted), *state.delta.shape[1:]), np.uint8)
        scalars = np.empty((len(counted), chains, len(self.scalar_names)))
        noise = normals(stream(settings.seed, _NORMALS), iteration, len(counted), state.coefficients.size)
        for s, count in enumerate(counted.tolist()):
            traced = self._iterate(state, iteration + s, noise[s].reshape(state.coefficients.shape), count, sums)
            scalars[s] = np.transpose([traced[name] for name in self.scalar_names])
            within = np.einsum("cel,cel->c", state.theta, state.theta).max() < self._most_squares
            if not (within and np.isfinite(scalars[s]).all()):
                raise diverged(iteration + s + 1, settings)
            theta[s], delta[:, s] = state.theta * self.exposure_scale[:, None], state.delta
            if count:
                sums.confounders += state.coefficients[:, state.theta.shape[1] :].mean(axis=0)
        return Steps(theta, delta, scalars)

    def flush(self, state: PublishedState) -> None:
        self._workspace.flush(state.passes - 1)

    def saved(self, state: PublishedState) -> None:
        self._workspace.saved(state.passes - 1)

    def full_pass(self, state: PublishedState, iteration: int) -> None:
        """Update η, the imputed values, σ_Y and σ_η, and the sums that the coming iterations use."""
        model, settings = self._model, self._settings
        shared = Pass(
            settings.seed,
            state.passes,
            self._design,
            model.terms.n_exposures,
            state.variances[:, NOISE].copy(),
            state.variances[:, ETA_PRIOR].copy(),
            self._batches,
            (iteration + np.arange(len(state.subsample_sums))) % len(self._batches),
            settings.subsample,
            self._draws_eta,
        )
        active = state.delta[self._fixed.indicator_of].swapaxes(0, 1)
        tasks = (
            BlockState(
                files,
                state.coefficients[..., functions].copy(),
                state.theta[..., functions] @ files.block.vectors.T * active[..., files.block.voxels],
            )
            for files, functions in zip(self._files, model.basis.slices, strict=True)
        )
        self._workspace.claim(files.imputations(state.passes) for files in self._files)
        squares, eta_squares = np.zeros((2, settings.n_chains))
        for b, part in enumerate(self._pool.map(partial(pass_block, shared), tasks)):
            voxels, functions = model.basis.blocks[b].voxels, model.basis.slices[b]
            state.design_sums[..., functions] = part.design_sums
            state.voxel_sums[..., voxels] = self._observed_sums[:, voxels] + part.voxel_sums
            state.subsample_sums[..., functions] = part.subsample_sums
            state.subsample_grams[:, :, b] = part.subsample_grams
            squares += part.squares
            eta_squares += part.eta_squares
        state.squares = squares
        self._draw_pass_variances(state, eta_squares)
        self._workspace.prune(state.passes)
        state.passes += 1

    def _draw_pass_variances(self, state: PublishedState, eta_squares: np.ndarray) -> None:
        settings, count = self._settings, len(self._design) * state.theta.shape[-1]
        rng = np.random.default_rng([settings.seed, _PASS_VARIANCES, state.passes])
        # η is 0 in the first pass, so a σ_η drawn there keeps it near 0, as only the authors' variant has it.
        if state.passes or self._authors:
            coefficients = state.coefficients.astype(float)
            misfit = (coefficients * (self._fixed.gram @ coefficients - 2 * state.design_sums)).sum(axis=(1, 2))
            state.variances[:, NOISE] = draw_variance(rng, settings.prior_y, count, state.squares + misfit)
            if self._draws_eta:
                state.variances[:, ETA_PRIOR] = draw_variance(rng, settings.prior_eta, count, eta_squares)
        if self._authors:
            thetas = state.theta, state.coefficients[:, state.theta.shape[1] :]
            of_beta, of_gamma = ((theta**2 @ self._fixed.inverse_eigenvalues).sum(axis=1) for theta in thetas)
            self._draw_prior_variances(state, rng, of_beta, of_gamma)

    def _iterate(
        self, state: PublishedState, done: int, noise: np.ndarray, counted: bool, sums: Sums
    ) -> dict[str, np.ndarray]:
        settings, (chains, _, n_functions) = self._settings, state.theta.shape
        totals = np.zeros((len(self._model.basis.blocks), chains, 3))
        if self._sgld:
            step, at = self._step_size(state, done + 1), done % settings.eta_every
            subsample = state.subsample_sums[at], state.subsample_grams[at]
        else:
            list(self._pool.local(partial(self._draw_thetas, state, noise), self._shares))
            step, subsample = np.zeros(chains), (np.empty((0, 0, 0), np.float32), np.empty((0, 0, 0, 0), np.float32))
        now = Iteration(done, step, *subsample, noise, counted, sums.inclusion, sums.effect, totals)
        current = PublishedChains(*(getattr(state, name) for name in PublishedChains._fields))
        list(self._pool.local(partial(advance_blocks, self._basis, self._fixed, current, now), self._shares))

        beta_squares, gamma_squares, misfit = totals.sum(axis=0).T
        if not self._authors:
            rng = np.random.default_rng([settings.seed, _VARIANCES, done])
            self._draw_prior_variances(state, rng, beta_squares, gamma_squares)
        norm = np.sqrt(np.abs(state.squares + misfit) / (len(self._design) * n_functions))
        sds = dict(zip(("σ_Y", "σ_β", "σ_γ", "σ_η"), np.sqrt(state.variances.T), strict=True))
        return sds | {"Residual norm": norm, "Step size": step}

    def _draw_prior_variances(
        self, state: PublishedState, rng: np.random.Generator, beta_squares: np.ndarray, gamma_squares: np.ndarray
    ) -> None:
        settings, (_, n_exposures, n_functions) = self._settings, state.theta.shape
        if settings.beta_variance is None:
            count = n_exposures * n_functions
            state.variances[:, BETA_PRIOR] = draw_variance(rng, settings.prior_beta, count, beta_squares)
        if count := len(self.confounder_scale) * n_functions:
            state.variances[:, GAMMA_PRIOR] = draw_variance(rng, settings.prior_gamma, count, gamma_squares)

    def _step_size(self, state: PublishedState, t: int) -> np.ndarray:
        """τ_t = a (b + t)^−γ. Unless the user gave it, a is set in warm-up, and τ is at most 1 / the curvature."""
        settings = self._settings
        decay = (settings.step_b + t) ** -settings.step_gamma
        if t == 1 and self._authors and settings.step_a == variant_defaults("authors", settings.method)["step_a"]:
            return np.full(settings.n_chains, _AUTHORS_FIRST_STEP)
        if settings.step_a is not None:
            return state.step_a * decay
        curvature = self._information / state.variances[:, NOISE]
        curvature += self._prior_curvature / state.variances[:, BETA_PRIOR]
        if t <= (tuned := max(settings.n_warmup, 1)):
            # A small subsample's gradient noise would throw β so far out that δ turns to 0 and stays there.
            first = min(1.0, _FULL_STEP_RATIO * self._subsampled) / curvature
            state.step_a = first * (settings.step_b + 1) ** settings.step_gamma
            if _FULL_STEP_RATIO * self._subsampled < 1:
                # But too little of it leaves β frozen on the smooth noise that it starts with, which δ then selects.
                # It adds τ n / (4 n_s) to θ's variance of σ_Y² / n. Bring the sum near a voxel's own, which is 1 / n.
                noise = state.variances[:, NOISE]
                last = np.minimum(4 * self._subsampled * (_SPREAD - noise), _LARGEST_LAST * noise) / self._information
                state.step_a = np.maximum(state.step_a, last * (settings.step_b + tuned) ** settings.step_gamma)
        return np.minimum(state.step_a * decay, 1 / curvature)

    def _draw_thetas(self, state: PublishedState, noise: np.ndarray, share: tuple[int, int]) -> None:
        """θ_β for `bios`, from the voxels' own likelihood, which is the one that δ is drawn from.

        The paper prints the projected one. Under it, β swells to stand in for the voxels that δ has dropped, so δ
        drops more, and the chain can run away. The authors' δ soon takes a dropped voxel back, which prevents that.
        """
        gram, n_exposures = self._fixed.gram, state.theta.shape[1]
        for b in range(*share):
            block, functions = self._model.basis.blocks[b], self._model.basis.slices[b]
            for c, e in np.ndindex(state.theta.shape[:2]):
                theta, coefficients = state.theta[c, :, functions], state.coefficients[c, :, functions]
                delta = state.delta[self._fixed.indicator_of, c, block.voxels]
                others = gram[e] * (np.arange(len(gram)) != e)
                active = block.vectors[delta[e].view(bool)]
                g = (active.T @ active).astype(float)
                if self._fixed.gated:  # as printed, and as the authors' program has it
                    information, score = g @ g, g @ (state.design_sums[c, e, functions] - others @ coefficients)
                else:
                    left = state.voxel_sums[c, e, block.voxels] - others[:n_exposures] @ (
                        theta @ block.vectors.T * delta
                    )
                    left -= block.vectors @ (others[n_exposures:] @ coefficients[n_exposures:])
                    information, score = g, (left * delta[e]) @ block.vectors
                noise_variance, prior = state.variances[c, NOISE], state.variances[c, BETA_PRIOR] * block.eigenvalues
                theta[e] = draw_theta(
                    information * (gram[e, e] / noise_variance), score / noise_variance, prior, noise[c, e, functions]
                )
                coefficients[e] = g @ theta[e]


@contextmanager
def open_sampler(
    model: Model, settings: Settings, pool: Pool, report: Report, data: SubjectData
) -> Iterator[Published]:
    cohort, design = data.cohort, data.design
    if design.matrix.shape != (len(model.subjects), len(model.terms.names)):
        raise InputError(f"The design in {data.folder} does not belong to this run's model.")
    rows = cohort.layout.rows_of(model.space.voxels)
    workspace = Workspace(data.folder, data.ledger, cohort.batches_of(design), rows, design)
    try:
        require_space(data.ledger.folder, _working_bytes(model, settings), f"{settings.method}'s working files")
        yield Published(model, settings, pool, workspace, report)
    finally:
        workspace.close()


def _working_bytes(model: Model, settings: Settings) -> int:
    """At least this much: the projections, and three generations of them for the subjects with gaps."""
    rows = float(model.basis.size)
    if settings.offers.imputes:
        patchy = sum(
            (1 - model.fits.coverage[block.voxels].min()) * len(block.eigenvalues) for block in model.basis.blocks
        )
        rows += 3 * settings.n_chains * patchy + (1 - model.fits.coverage).sum() / 2
    return int(4 * rows * len(model.subjects))


def _project(
    batches: Batches, exposures: np.ndarray, gaps: bool, task: tuple[BlockFiles, np.ndarray, np.ndarray, np.ndarray]
) -> np.ndarray:
    files, rows, centre, sd = task
    return files.project(batches, rows, centre, sd, exposures, gaps)
