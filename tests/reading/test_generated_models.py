"""Models built at random from PyMC's parts get PyMC's likelihood and simulated moments.

``python -m tests.reading.test_generated_models 0 500`` runs those seeds, and counts the results.
"""

import re
import sys
import warnings
from collections import Counter

import numpy as np
import pymc as pm
import pytest
from scipy.special import logsumexp

import pymc_lmeasure as lm
from pymc_lmeasure._graph import by_pytensor, stabilize
from tests.helpers import fit_from

# From a number near 1, and a positive scale by row.
CONTINUOUS = {
    "AsymmetricLaplace": lambda a, s: {"kappa": a, "mu": s, "b": 1},
    "Beta": lambda a, s: {"alpha": 2 * a, "beta": 2 * s},
    "Cauchy": lambda a, s: {"alpha": s, "beta": a},
    "ChiSquared": lambda a, s: {"nu": 3 * a * s},
    "ExGaussian": lambda a, s: {"mu": s, "sigma": a, "nu": 1.5},
    "Exponential": lambda a, s: {"lam": a / s},
    "Gamma": lambda a, s: {"alpha": 0.8 * a, "beta": 1 / s},
    "Gumbel": lambda a, s: {"mu": s, "beta": a},
    "HalfCauchy": lambda a, s: {"beta": a * s},
    "HalfNormal": lambda a, s: {"sigma": a * s},
    "HalfStudentT": lambda a, s: {"nu": 9 * a, "sigma": s},
    "InverseGamma": lambda a, s: {"alpha": 8 * a, "beta": 5 * s},
    "Kumaraswamy": lambda a, s: {"a": 2 * a, "b": 2 * s},
    "Laplace": lambda a, s: {"mu": s, "b": a},
    "LogNormal": lambda a, s: {"mu": s - 1, "sigma": a / 3},
    "Logistic": lambda a, s: {"mu": s, "s": a},
    "LogitNormal": lambda a, s: {"mu": s - 1, "sigma": a},
    "Moyal": lambda a, s: {"mu": s, "sigma": a},
    "Normal": lambda a, s: {"mu": s, "sigma": a},
    "Pareto": lambda a, s: {"alpha": 9 * a * s, "m": 0.5},
    "Rice": lambda a, s: {"nu": s, "sigma": a},
    "SkewNormal": lambda a, s: {"mu": s, "sigma": a, "alpha": 2},
    "SkewStudentT": lambda a, s: {"a": 5 * a, "b": 6, "mu": s},
    "StudentT": lambda a, s: {"nu": 9, "mu": s, "sigma": a},
    "Triangular": lambda a, s: {"lower": -1, "c": a * s / 3, "upper": 3},
    "TruncatedNormal": lambda a, s: {"mu": s, "sigma": a, "lower": 0, "upper": 4},
    "Uniform": lambda a, s: {"lower": -1 + 0 * s, "upper": 3 + 0 * a},
    "VonMises": lambda a, s: {"mu": s, "kappa": 2 * a},
    "Wald": lambda a, s: {"mu": s, "lam": 4 * a},
    "Weibull": lambda a, s: {"alpha": 1.3 * a, "beta": s},
}
DISCRETE = {
    "Bernoulli": lambda a, s: {"p": a / (a + s)},
    "BetaBinomial": lambda a, s: {"n": 9, "alpha": 2 * a, "beta": s},
    "Binomial": lambda a, s: {"n": 9, "p": a / (a + s)},
    "DiscreteUniform": lambda a, s: {"lower": -2, "upper": 6},
    "DiscreteWeibull": lambda a, s: {"q": 1 - 0.2 / (1 + s), "beta": 1.5 * a},
    "Geometric": lambda a, s: {"p": a / (a + 3 * s)},
    "HyperGeometric": lambda a, s: {"N": 30, "k": 12, "n": 10},
    "NegativeBinomial": lambda a, s: {"mu": 4 * s, "alpha": 3 * a},
    "Poisson": lambda a, s: {"mu": 4 * a * s},
    "HurdlePoisson": lambda a, s: {"psi": a / 1.5, "mu": 3 * s},
    "HurdleNegativeBinomial": lambda a, s: {"psi": a / 1.5, "mu": 3 * s, "alpha": 4},
    "ZeroInflatedBinomial": lambda a, s: {"psi": a / 1.5, "n": 9, "p": s / (1 + s)},
    "ZeroInflatedNegativeBinomial": lambda a, s: {"psi": a / 1.5, "mu": 3 * s, "alpha": 4},
    "ZeroInflatedPoisson": lambda a, s: {"psi": a / 1.5, "mu": 3 * s},
}
HURDLES = {
    "HurdleGamma": lambda a, s: {"psi": a / 1.5, "alpha": 0.8, "beta": 1 / s},
    "HurdleLogNormal": lambda a, s: {"psi": a / 1.5, "mu": s - 1, "sigma": 0.4},
}
FAMILIES = CONTINUOUS | DISCRETE | HURDLES
NAMES = ["y", "int", "1|site", "poly(x, 2)", "censored", "âge (ans)", "a.b", "float64", "draws"]
X, A, B = np.linspace(-0.5, 0.5, 6), np.array([0.9, 1.1]), np.array([0.5, -0.3])
SIMULATIONS = 8000


class NotInPyMC(Exception):
    """PyMC itself cannot build, simulate or evaluate this combination."""


class Recipe:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.family = list(FAMILIES)[seed % len(FAMILIES)]
        self.is_count = self.family in DISCRETE
        self.partner = rng.choice(list(DISCRETE)[:9] if self.is_count else list(CONTINUOUS))
        self.steps = [x for x in ("mixed", "truncated", "censored") if rng.random() < 0.4]
        if self.family.startswith("Hurdle"):  # PyMC never finishes the logp of such a mixture
            self.steps = [x for x in self.steps if x != "mixed"]
        self.sides = rng.integers(3, size=2)
        self.names = [str(x) for x in rng.choice(NAMES, 4, replace=False)]
        self.parts = np.array_split(rng.permutation(6), rng.integers(1, 3))
        self.truncation = self.censoring = (None, None)

    def __str__(self):
        return f"{self.family} {self.steps} with {self.partner}, sides {self.sides}"

    def latent(self, a, s):
        def family(name):
            return getattr(pm, name).dist(**FAMILIES[name](a, s), shape=s.shape)

        dist = family(self.family)
        if "mixed" in self.steps:
            dist = pm.Mixture.dist([0.7, 0.3], [dist, family(self.partner)])
        return pm.Truncated.dist(dist, *self.truncation) if any(self.truncation) else dist

    def simulate(self, count):
        """As (posterior draw, simulation, row)."""
        dists = (self.latent(a, np.tile(np.exp(b * X), count)) for a, b in zip(A, B))
        seed = int(self.rng.integers(2**31))
        return np.array([pm.draw(x, random_seed=seed).reshape(count, 6) for x in dists])

    def bounds(self, values, side):
        ends = np.quantile(values, [0.2, 0.8], method="lower").tolist()
        return [None if side == i else end for i, end in enumerate(ends)]

    def build(self):
        """The model, its rows in order, and the ends of what each row's value means."""
        if "truncated" in self.steps:
            self.truncation = self.bounds(self.simulate(200), self.sides[0])
        self.draws = self.simulate(SIMULATIONS)
        lower, upper = -np.inf, np.inf
        if "censored" in self.steps:
            self.censoring = self.bounds(self.draws, self.sides[1])
            lower, upper = (x if y is None else y for x, y in zip((lower, upper), self.censoring))
        values = self.draws[0, 0].clip(lower, upper)
        with pm.Model() as model:
            a, b = (pm.Flat(name) for name in self.names[:2])
            for name, rows in zip(self.names[2:], self.parts):
                dist = self.latent(a, pm.math.exp(b * X[rows]))
                dist = pm.Censored.dist(dist, *self.censoring) if "censored" in self.steps else dist
                model.register_rv(dist, name, observed=values[rows].astype(dist.dtype))
        low = np.where(values == lower, -np.inf, values)
        return model, low, np.where((values == upper) & (values != lower), np.inf, values)


def check(seed):
    """The cause of a refusal, or None if the model was scored, and rightly."""
    recipe = Recipe(seed)
    try:
        model, low, high = recipe.build()
        logp = by_pytensor(model.value_vars, stabilize(model.logp(model.observed_RVs, sum=False)))
        terms = np.array([np.concatenate(logp(*draw)) for draw in zip(A, B)])
    except Exception as error:
        raise NotInPyMC from error
    if not np.isfinite(terms).all():
        raise NotInPyMC
    fit = fit_from(**dict(zip(recipe.names, (A, B))))
    try:
        cpo = lm.cpo(fit, model=model, method="harmonic").pointwise
        np.testing.assert_allclose(cpo, np.log(2) - logsumexp(-terms, axis=0), 1e-5, 1e-6)
        ours = lm.l_measure(fit, model=model, transform="identity").pointwise
    except ValueError as error:
        return str(error)
    z, rows = recipe.draws.astype(float), np.concatenate(recipe.parts)
    inside = (z >= low) & (z <= high) | (low == high)
    batches = []
    for own, chosen in zip(*(np.split(x, 20, axis=1) for x in (z, inside))):
        mean = own.mean(axis=(0, 1))
        squares = (np.where(low == high, low, own) - mean) ** 2
        bias = ((squares * chosen).sum(axis=1) / chosen.sum(axis=1)).mean(axis=0)
        batches.append((own.var(axis=(0, 1)) + bias / 2)[rows])
    error = np.std(batches, axis=0, ddof=1) / np.sqrt(20)
    assert (abs(ours - np.mean(batches, axis=0)) <= 7 * error + 2e-3 * ours).all(), str(recipe)
    return None


CAUSES = "variance on the identity scale does not exist|integrates to"


@pytest.mark.many
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "seed",
    [pytest.param(x, marks=[pytest.mark.slow] * (x % 20 != 4)) for x in range(len(FAMILIES))],
)
def test_a_generated_model(seed):
    try:
        cause = check(seed)
    except NotInPyMC:
        cause = check_next(seed)
    assert cause is None or re.search(CAUSES, cause), str(Recipe(seed))


def check_next(seed):
    """The next model of the same family that PyMC takes."""
    for later in range(seed + len(FAMILIES), 100_000, len(FAMILIES)):
        try:
            return check(later)
        except NotInPyMC:
            continue


if __name__ == "__main__":
    from conftest import run_graphs_in_python

    warnings.simplefilter("ignore")
    run_graphs_in_python()
    counts = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        try:
            cause = check(seed)
            result = "scored" if cause is None else f"refused: {cause.split(': ', 1)[-1][:60]}"
        except NotInPyMC:
            result = "not in PyMC"
        except Exception as error:
            result = f"WRONG: {error!r}"[:300]
        counts[result[:70]] += 1
        if result not in ("scored", "not in PyMC"):
            print(seed, Recipe(seed), result, flush=True)
    print(*(f"{count} {result}" for result, count in counts.most_common()), sep="\n")
