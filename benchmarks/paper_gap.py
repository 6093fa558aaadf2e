"""Where Simulation I's gap to the authors' code could come from.

This is the paper's Gibbs sampler in plain NumPy, apart from the engine's samplers. It fits one data set as SBIOS
does, then with no intercept as in the paper's model, then with β·δ in place of β in δ's log-odds.
"""

import argparse

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit

from sbios_engine.basis.kernels import correlation
from sbios_engine.posterior.scoring import confusion, roc, tpr_at
from sbios_engine.simulate.designs import make_design

ITERATIONS, KEPT, ETA_EVERY = 2000, 1000, 100


def by_region(images: np.ndarray) -> np.ndarray:
    """(n, 90, 90, 1) as (9 regions, n, 900 pixels)."""
    return images.reshape(-1, 3, 30, 3, 30).transpose(1, 3, 0, 2, 4).reshape(9, -1, 900)


def inclusion_probability(
    y: np.ndarray, missing: np.ndarray | None, w: np.ndarray, q: np.ndarray, eigenvalues: np.ndarray, gated: bool
) -> np.ndarray:
    """PIP (9, 900) for y = x β δ + Z γ + η + ε, where w = [x, Z]. Values are imputed where `missing`, if given.

    `gated` puts β·δ in δ's log-odds, which is not its conditional: a pixel that is off ignores its data.
    """
    rng = np.random.default_rng(0)
    x, z, gram = w[:, 0], w[:, 1:], w.T @ w

    def variance(terms: np.ndarray) -> float:
        return float((0.1 + terms.sum(dtype=float) / 2) / rng.gamma(0.1 + terms.size / 2))

    def normal(shape: tuple[int, ...]) -> np.ndarray:
        return rng.standard_normal(shape, np.float32)

    y, projected = y.copy(), y @ q
    delta, effect, total = np.ones((9, 900), np.float32), np.zeros((9, 900), np.float32), np.zeros((9, 900))
    gamma, eta = np.zeros((9, z.shape[1], q.shape[1]), np.float32), np.zeros_like(projected)
    noise_var = beta_var = gamma_var = eta_var = 1.0
    for t in range(ITERATIONS):
        if t and t % ETA_EVERY == 0:
            residual = projected - x[:, None] * (effect @ q)[:, None] - z @ gamma
            v = 1 / (1 / noise_var + 1 / (eta_var * eigenvalues))
            eta = v / noise_var * residual + np.sqrt(v) * normal(eta.shape)
            noise_var, eta_var = variance((residual - eta) ** 2), variance(eta**2 / eigenvalues)
            if missing is not None:
                fitted = x[:, None] * effect[:, None] + (z @ gamma + eta) @ q.T
                y[missing] = fitted[missing] + noise_var**0.5 * normal((int(missing.sum()),))
                projected = y @ q
        if t % ETA_EVERY == 0:
            sums, pixel_sums = w.T @ (projected - eta), x @ y - (x @ eta) @ q.T
        g = ((q.T * delta[:, None]) @ q).astype(float)
        precision = g @ g * gram[0, 0] / noise_var + np.diag(1 / (beta_var * eigenvalues))
        score = g @ (sums[:, 0] - gram[0, 1:] @ gamma)[..., None] / noise_var
        theta = np.linalg.solve(precision, score + np.linalg.cholesky(precision) @ normal(score.shape))[..., 0]
        beta = theta.astype(np.float32) @ q.T
        evidence = pixel_sums - (gram[0, 1:] @ gamma) @ q.T
        log_odds = beta * (evidence - gram[0, 0] * beta / 2) / noise_var
        delta = (rng.random(beta.shape) < expit(log_odds * delta if gated else log_odds)).astype(np.float32)
        effect = beta * delta
        for k in range(1, w.shape[1]):
            gamma[:, k - 1] = 0
            left = sums[:, k] - gram[k, 0] * (effect @ q) - gram[k, 1:] @ gamma
            v = 1 / (gram[k, k] / noise_var + 1 / (gamma_var * eigenvalues))
            gamma[:, k - 1] = v / noise_var * left + np.sqrt(v) * normal(left.shape)
        beta_var, gamma_var = variance(theta**2 / eigenvalues), variance(gamma**2 / eigenvalues)
        if t >= ITERATIONS - KEPT:
            total += delta
    return total / KEPT


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    simulation = make_design("pattern-1", seed=parser.parse_args().seed)
    subjects = [simulation.subject(i) for i in range(len(simulation.table))]
    y, observed = (by_region(np.array(part)) for part in zip(*subjects, strict=True))
    w = simulation.table.drop(columns="subject").to_numpy(np.float32)
    active = by_region(simulation.truth).ravel() != 0

    points = np.argwhere(np.ones((30, 30)))
    values, vectors = np.linalg.eigh(correlation(cdist(points, points) / simulation.options["rho"], 0.2))
    q, eigenvalues = vectors[:, -90:].astype(np.float32), values[-90:].astype(np.float32)

    means = (y.sum(axis=1) / observed.sum(axis=1)).astype(np.float32)[:, None]
    models = {
        "centred": ((y - means) * observed, w - w.mean(axis=0), False),
        "no intercept": (y, w, False),
        "no intercept, β·δ in the log-odds": (y, w, True),
    }
    for name, (images, design, gated) in models.items():
        for filling, missing in (("zeros", None), ("imputed", ~observed)):
            pip = inclusion_probability(images, missing, design, q, eigenvalues, gated).ravel()
            tpr, rates = tpr_at(roc(active, pip, np.linspace(0, 1, 20)), 0.1), confusion(active, pip > 0.95)
            print(f"{name}, {filling}: TPR at FPR 0.1 {tpr:.3f}; FDR at PIP 0.95 {rates['fdr']:.3f}", flush=True)


if __name__ == "__main__":
    main()
