"""The measures for categorical data, against the paper's equations with explicit matrices."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, special, stats

import pymc_lmeasure as lm
from pymc_lmeasure._graph import evaluate
from pymc_lmeasure.calibration.replicates import Replicator
from tests.helpers import fit_from, sample

pytestmark = pytest.mark.filterwarnings("ignore:.*Pareto k")
RNG = np.random.default_rng(0)
X, A, B = RNG.normal(size=12), RNG.normal(0.3, 0.2, 30), RNG.normal(1, 0.3, 30)
ETA, FIT = A[:, None] + np.outer(B, X), fit_from(a=A, b=B)
Y, CODES = RNG.integers(2, size=12), RNG.choice([0, 1, 3], 12)  # category 2 is never observed
CUTS = np.array([0.0, 0.8, 1.5])


def model_of(observe):
    with pm.Model() as model:
        observe(pm.Normal("a") + pm.Normal("b") * X)
    return model


def value(model, **options):
    return lm.l_measure(FIT, model=model, **options).value


def cloglog(x):
    return 1 - np.exp(-np.exp(x))


BINARY = {
    "logit_p": (lambda eta: {"logit_p": eta}, special.expit, 0),
    "by hand": (lambda eta: {"p": 1 / (1 + pt.exp(-eta))}, special.expit, 0),
    "probit": (lambda eta: {"p": pm.Deterministic("p", pm.math.invprobit(eta))}, special.ndtr, 0),
    "cloglog": (lambda eta: {"p": 1 - pt.exp(-pt.exp(eta))}, cloglog, np.log(np.log(2))),
}


@pytest.mark.parametrize("link", BINARY)
def test_binary_weights_follow_equations_16_and_17(link):
    parameters, cdf, median = BINARY[link]
    model, w = (
        model_of(lambda eta: pm.Bernoulli("y", **parameters(eta), observed=Y)),
        np.linspace(0, 1, 12),
    )
    mu, shrunk = cdf(ETA).mean(axis=0), cdf(median + w * ETA.mean(axis=0))
    plain = mu * (1 - mu) + 0.5 * (mu - Y) ** 2
    assert value(model) == pytest.approx(plain.sum())
    for floor in (0, 0.2):
        expected = (plain / np.maximum(shrunk * (1 - shrunk), floor)).sum()
        assert value(model, weight=w, variance_floor=floor) == pytest.approx(expected)
    p, tau = cdf(ETA), 1 / (cdf(median + 0.4 * ETA) * (1 - cdf(median + 0.4 * ETA)))
    e_tau, e_p = tau.mean(axis=0), (tau * p).mean(axis=0)
    rows = (
        (tau * p * (1 - p) + tau * p**2).mean(axis=0)
        - e_p**2 / e_tau
        + 0.5 * e_tau * (e_p / e_tau - Y) ** 2
    )
    assert value(model, weight=0.4, weight_by_draw=True) == pytest.approx(rows.sum())


def test_an_unreadable_link_is_asked_for():
    model = model_of(lambda eta: pm.Bernoulli("y", 0.1 + 0.8 * pm.math.sigmoid(eta), observed=Y))
    with pytest.raises(ValueError, match="Pass link="):
        value(model, weight=0.5)
    p = 0.1 + 0.8 * special.expit(ETA)
    mu, shrunk = p.mean(axis=0), special.ndtr(0.5 * special.ndtri(p).mean(axis=0))
    expected = ((mu * (1 - mu) + 0.5 * (mu - Y) ** 2) / (shrunk * (1 - shrunk))).sum()
    assert value(model, weight=0.5, link="probit") == pytest.approx(expected)


def test_deviance_is_the_minimum_of_equation_18_for_any_nu_from_one_summary():
    model = model_of(lambda eta: pm.Bernoulli("y", logit_p=eta, observed=Y))
    fit, mu = (
        lm.compute_predictive(fit_from(a=A, b=B), model=model, loss="deviance"),
        special.expit(ETA).mean(axis=0),
    )

    def loss(z, a):
        return 2 * (special.rel_entr(z + 0.5, a + 0.5) + special.rel_entr(1.5 - z, 1.5 - a))

    def expected_loss(a, m):
        return m * loss(1, a) + (1 - m) * loss(0, a)

    for nu in (0.2, 0.5, 0.9):
        minima = [
            optimize.minimize_scalar(
                lambda a, m=m, y=y, k=nu / (1 - nu): expected_loss(a, m) + k * loss(y, a),
                bounds=(0, 1),
            ).fun
            for m, y in zip(mu, Y)
        ]
        assert lm.l_measure(fit, nu=nu).value == pytest.approx(sum(minima))
    assert lm.l_measure(fit, nu=0).value == pytest.approx(expected_loss(mu, mu).sum())
    assert lm.l_measure(fit, nu=1).value == pytest.approx(expected_loss(Y, mu).sum())


def cumulative(cdf):
    return lambda eta: np.diff(cdf(np.r_[-np.inf, CUTS, np.inf] - eta[..., None]))


def nominal(eta):
    return special.softmax(eta[..., None] * np.arange(4), axis=-1)


COUNTS = RNG.multinomial(5, [0.4, 0.3, 0, 0.3], 12)
MANY = {
    "logit": (
        lambda eta: pm.OrderedLogistic("y", eta + 2, CUTS + 2, observed=CODES),
        cumulative(special.expit),
    ),
    "probit": (
        lambda eta: pm.OrderedProbit("y", eta, CUTS, observed=CODES),
        cumulative(special.ndtr),
    ),
    "softmax": (
        lambda eta: pm.Categorical("y", logit_p=eta[:, None] * np.arange(4), observed=CODES),
        nominal,
    ),
    "counts": (
        lambda eta: pm.Multinomial(
            "y", 5, pm.math.softmax(eta[:, None] * np.arange(4), axis=-1), observed=COUNTS
        ),
        nominal,
    ),
}


def covariance(p):
    return np.diag(p) - np.outer(p, p)


@pytest.mark.slow(compile=False)
@pytest.mark.parametrize("family", MANY)
def test_equation_31_for_several_contrast_matrices(family):
    observe, probabilities = MANY[family]
    n, seen = (5, COUNTS) if family == "counts" else (1, np.eye(4)[CODES])
    model, p, shrunk = model_of(observe), probabilities(ETA), probabilities(0.6 * ETA.mean(axis=0))
    losses = []
    for i in range(12):
        spread = n * np.mean([covariance(x) for x in p[:, i]], axis=0) + np.cov(
            n * p[:, i].T, ddof=0
        )
        miss = n * p[:, i].mean(axis=0) - seen[i]
        losses.append(spread + 0.5 * np.outer(miss, miss))
    assert value(model) == pytest.approx(np.trace(sum(losses)))
    for a in (
        np.eye(4)[:3],
        np.eye(4)[1:],
        np.tri(4)[:3],
        np.random.default_rng(1).normal(size=(3, 4)),
    ):
        expected = sum(
            np.trace(np.linalg.solve(a @ (n * covariance(q)) @ a.T, a @ x @ a.T))
            for q, x in zip(shrunk, losses)
        )
        assert value(model, weight=0.6) == pytest.approx(expected)


def test_two_categories_are_the_binary_measure_and_a_binomial_is_two_counts():
    binary = model_of(lambda eta: pm.Bernoulli("y", logit_p=eta, observed=Y))
    ordinal = model_of(lambda eta: pm.OrderedLogistic("y", eta, np.zeros(1), observed=Y))
    assert value(ordinal, weight=0.7, variance_floor=0.2) == pytest.approx(
        value(binary, weight=0.7, variance_floor=0.2)
    )
    counts = np.column_stack([5 - COUNTS[:, 0], COUNTS[:, 0]])
    binomial = model_of(lambda eta: pm.Binomial("y", 5, logit_p=eta, observed=counts[:, 1]))
    both = model_of(
        lambda eta: pm.Multinomial(
            "y", 5, pm.math.softmax(eta[:, None] * np.arange(2), axis=-1), observed=counts
        )
    )
    assert value(binomial, weight=0.7) == pytest.approx(value(both, weight=0.7))


def test_a_mixture_of_categories_is_scored_one_hot():
    p = np.array([[0.1, 0.2, 0.3, 0.4], [0.4, 0.4, 0.1, 0.1]])

    def observe(eta):
        w = pm.math.sigmoid(eta)
        pm.Mixture(
            "y", pt.stack([w, 1 - w], axis=1), [pm.Categorical.dist(x) for x in p], observed=CODES
        )

    w = special.expit(ETA).mean(axis=0)[:, None]
    mu = w * p[0] + (1 - w) * p[1]
    assert value(model_of(observe)) == pytest.approx(
        (mu * (1 - mu) + 0.5 * (mu - np.eye(4)[CODES]) ** 2).sum()
    )


def pair_cells(eta, rho=0.6):
    edges = np.r_[-40, CUTS - eta, 40], np.array([-40, eta / 2, 40])
    law = stats.multivariate_normal(cov=[[1, rho], [rho, 1]])
    return np.diff(np.diff(law.cdf(np.stack(np.meshgrid(*edges, indexing="ij"), axis=-1)), axis=0))


@pytest.mark.parametrize("rho", [-0.9, 0.3, 0.98])
def test_bivariate_probit_matches_scipy_and_its_own_draws(rho):
    dist = lm.BivariateOrderedProbit.dist((0.4, -0.2), (CUTS, [0.0]), rho)
    pairs, cells = np.indices((4, 2)).reshape(2, -1).T, pair_cells(0.4, rho).ravel()
    np.testing.assert_allclose(np.exp(evaluate(pm.logp(dist, pairs))), cells, atol=1e-7)
    draws = pm.draw(
        lm.BivariateOrderedProbit.dist((0.4, -0.2), (CUTS, [0.0]), rho, size=20_000), random_seed=0
    )
    np.testing.assert_allclose(np.bincount(draws @ [2, 1], minlength=8) / 20_000, cells, atol=0.014)


@pytest.mark.slow
def test_a_pair_is_weighted_by_its_joint_covariance():
    seen = np.column_stack([CODES, Y])
    model = model_of(
        lambda eta: lm.BivariateOrderedProbit(
            "y", (eta, -eta / 2), (CUTS, [0.0]), 0.6, observed=seen
        )
    )
    fit, expected = fit_from(a=A[:3], b=B[:3]), 0
    indicators = np.array([np.r_[np.eye(4)[i, 1:], j] for i in range(4) for j in range(2)])
    for row in range(12):
        cells = np.mean([pair_cells(eta).ravel() for eta in ETA[:3, row]], axis=0)
        weight = np.linalg.inv(
            indicators.T @ covariance(pair_cells(0.5 * ETA[:3, row].mean()).ravel()) @ indicators
        )
        miss = cells @ indicators - indicators[seen[row] @ [2, 1]]
        expected += (
            np.trace(weight @ indicators.T @ covariance(cells) @ indicators)
            + 0.5 * miss @ weight @ miss
        )
    assert lm.l_measure(fit, model=model, weight=0.5).value == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_the_eyes_of_the_visual_acuity_data_are_correlated():
    table = lm.datasets.load("visual_acuity")
    people = table.loc[table.index.repeat((table["Freq"] / 20).round())]
    with pm.Model() as model:
        cuts = pm.Normal("cuts", [-1, 0, 1], transform=pm.distributions.transforms.ordered)
        eta = pm.Normal("male") * np.arange(2)
        pattern, seen = (
            (people["gender"] == "male").to_numpy(int),
            people[["right", "left"]].to_numpy() - 1,
        )
        lm.BivariateOrderedProbit(
            "y", (eta, eta), (cuts, cuts), pm.Uniform("rho", -1, 1), pattern, observed=seen
        )
    fit = sample(model, 300, tune=300)
    assert float(fit["posterior"]["rho"].mean()) == pytest.approx(0.78, abs=0.04)
    # With a true model and no shrinkage, each row's two parts are its 6 degrees of freedom.
    result = lm.l_measure(fit, model=model, weight=1)
    assert result.variance / len(people) == pytest.approx(6, rel=0.02)


@pytest.mark.slow(compile=False)
def test_dic_and_calibration_of_ordinal_models(monkeypatch):
    models = {name: model_of(MANY[name][0]) for name in ("logit", "softmax")}
    table = lm.compare(dict.fromkeys(models, FIT), models=models, dic=True, weight=0.5)

    def deviance(eta):
        return -2 * np.log(nominal(eta)[..., np.arange(12), CODES]).sum(axis=-1)

    assert table.loc["softmax", "dic"] == pytest.approx(
        2 * deviance(ETA).mean() - deviance(ETA.mean(axis=0))
    )
    a, b = (x.ravel() for x in np.meshgrid(*[np.linspace(-5, 5, 101)] * 2))
    eta, fits = a[:, None] + np.outer(b, X), {}
    for name, model in models.items():
        logs = np.log(MANY[name][1](eta)[:, np.arange(12), CODES]).sum(axis=1) - (a**2 + b**2) / 2
        at = np.random.default_rng(0).choice(len(a), 1000, p=special.softmax(logs))
        fits[name] = lm.compute_predictive(fit_from(a=a[at], b=b[at]), model=model, weight=0.5)
    made, simulate = [], Replicator.__call__
    monkeypatch.setattr(Replicator, "__call__", lambda *x: made.append(simulate(*x)) or made[-1])
    result = lm.calibrate(
        fits, models=models, replicates=12, reference="logit", cores=1, progressbar=False
    )
    for name in models:
        p = MANY[name][1](eta)
        for replicate, ours in zip(made[-12:], result.replicates["l"].sel(model=name)):
            seen = np.eye(4)[replicate.raw[0].astype(int)]
            grid = special.softmax(np.log((p * seen).sum(axis=2)).sum(axis=1) - (a**2 + b**2) / 2)
            mu = np.tensordot(grid, p, 1)
            terms = (mu * (1 - mu) + (mu - seen) ** 2 / 2) / MANY[name][1](grid @ eta / 2)
            assert float(ours) == pytest.approx(terms.sum(), rel=0.02)
    assert result.summary().loc["logit", "l"] == lm.l_measure(fits["logit"]).value


@pytest.mark.parametrize(
    ("observe", "options", "message"),
    [
        (MANY["logit"][0], {"weight": 1.5}, "from 0 to 1"),
        (MANY["logit"][0], {"weight": [0.5, 0.5]}, "2 values for 12 rows"),
        (MANY["logit"][0], {"loss": "deviance"}, "binary responses only"),
        (MANY["logit"][0], {"transform": "sqrt"}, "no scale"),
        (lambda eta: pm.Normal("y", eta, observed=X), {"weight": 0.5}, "need a Bernoulli"),
    ],
)
def test_bad_settings(observe, options, message):
    with pytest.raises(ValueError, match=message):
        value(model_of(observe), **options)
