"""Posteriors by NumPy alone, which tell a fault of ours from a figure that does not reproduce."""

import numpy as np
from scipy import stats
from scipy.special import betaln, gammaln, ndtr, softmax


def correlated_gamma_gibbs(data, means=(1, 5), chains=100, sweeps=500):
    """Draws of the effect by the book's full conditionals, 3.6.4 to 3.6.7."""
    rng, counts = np.random.default_rng(0), np.arange(15)
    time, event, x = (data[name].to_numpy()[:, None] for name in ("time", "cens", "placebo"))
    edges = np.r_[0, np.unique(time[event == 1]), np.inf]
    starts, ends = edges[:-1], edges[1:]
    exposure = time.clip(starts, ends) - starts
    deaths = (event * (starts < time) * (time <= ends)).sum(axis=0)
    drug, placebo = (exposure * (1 - x)).sum(axis=0), (exposure * x).sum(axis=0)
    alpha, mean = np.where(ends <= 20, 0.01, 0.1), np.where(ends[:-1] <= 20, *means)
    gamma = np.select([ends <= 10, ends <= 20], [0.1, 0.01], 0.2)
    divisors = gammaln(counts + 1) + gammaln(alpha[1:, None] + counts)

    def both_sides(links):
        return np.pad(links, [(0, 0), (1, 0)]) + np.pad(links, [(0, 0), (0, 1)])

    def metropolis(now, log_density):
        new = now + rng.normal(size=now.shape)
        return np.where(
            -rng.exponential(size=now.shape) < log_density(new) - log_density(now), new, now
        )

    def rates(b):
        return gamma + both_sides(v) + drug + np.exp(b)[:, None] * placebo

    def of_effect(b):
        return b * (event * x).sum() - (shapes * np.log(rates(b))).sum(axis=1)

    def of_log_coupling(log_v):
        rest = np.exp(log_v) * (hazards[:, 1:] + hazards[:, :-1] + 1 / mean)
        return (alpha[1:] + u) * np.log(gamma[1:] + np.exp(log_v)) + (u + 1) * log_v - rest

    u, v, draws = np.zeros((chains, len(mean))), np.tile(mean, (chains, 1)), [np.zeros(chains)]
    for _ in range(sweeps):
        shapes = alpha + deaths + both_sides(u)
        draws.append(metropolis(draws[-1], of_effect))
        hazards = rng.gamma(shapes, 1 / rates(draws[-1])).clip(1e-150)
        logs = counts * np.log(hazards[:, 1:] * hazards[:, :-1] * v * (gamma[1:] + v))[..., None]
        u = (logs - divisors + rng.gumbel(size=logs.shape)).argmax(axis=-1)
        v = np.exp(metropolis(np.log(v), of_log_coupling))
    return np.ravel(draws[sweeps // 5 :])


def polya_tree_by_weights(x, log_time, batches=20, size=2000):
    """Draws of the coefficients, weighted by a beta function for each node of the tree."""
    rng, scale = np.random.default_rng(0), 3 * np.linalg.inv(x.T @ x)
    proposal = stats.multivariate_t(-np.linalg.lstsq(x, log_time)[0], scale, 4, seed=rng)

    def log_weights(b):
        errors = log_time + b @ x.T
        cells = (ndtr(errors / 10) * 256).astype(int).clip(max=255) + 256 * np.arange(size)[:, None]
        counts = np.bincount(cells.ravel(), minlength=256 * size).reshape(size, -1)
        logs = -((errors / 10) ** 2).sum(axis=1) / 2 - ((b / 100) ** 2).sum(axis=1) / 2
        for level in range(8, 1, -1):
            left, right = counts[:, ::2], counts[:, 1::2]
            logs += betaln(0.1 * level**2 + left, 0.1 * level**2 + right).sum(axis=1)
            counts = left + right
        return logs - proposal.logpdf(b)

    draws = proposal.rvs((batches, size))
    weights = softmax(np.ravel([log_weights(b) for b in draws]))
    return rng.choice(draws.reshape(len(weights), -1), 20_000, p=weights)
