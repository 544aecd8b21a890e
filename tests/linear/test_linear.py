import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_lmeasure as lm
from benchmarks.figures import linear_models
from pymc_lmeasure.linear import KnownVariance
from tests.helpers import fit_from, sample

HALD = lm.datasets.load("cement")
X, Y = HALD.drop(columns="y"), HALD["y"].to_numpy()
seeded = settings(max_examples=15, deadline=None, derandomize=True, database=None)


def test_table_1():
    table = linear_models.table_1()
    gaps = (table["ours"] - table["published"]).abs()
    assert len(gaps) == 9 and (gaps[:8].drop(columns="K") < 0.011).all(axis=None)
    assert (gaps["K"][:8] < 0.021).all() and (gaps.loc["calibration", ["L", "M"]] < 0.03).all()


def test_table_3():
    table = linear_models.table_3().drop(["D_L", "D_M"], level=1)
    np.testing.assert_allclose(table["ours"], table["published"], atol=0.001)


@pytest.mark.slow
def test_l_equals_l_measure_of_a_pymc_fit_and_m_the_predictive_density():
    x = (X[["x1", "x2"]] - X[["x1", "x2"]].mean()).to_numpy()
    with pm.Model() as model:
        mean = pm.Flat("a", initval=95) + x @ pm.Flat("b", shape=2)
        pm.Normal("y", mean, pm.math.exp(pm.Flat("log_sigma")), observed=Y)
    result = lm.l_measure(sample(model, 4000), model=model, nu=1)
    row = lm.linear.compare_subsets(X, Y).loc["x1 + x2"]
    assert abs(result.value - row["L"] ** 2) < 4 * result.mcse
    design = sm.add_constant(x)
    ols, hat = sm.OLS(Y, design).fit(), design @ np.linalg.pinv(design)
    density = stats.multivariate_t(hat @ Y, ols.scale * (np.eye(13) + hat), df=10).logpdf(Y)
    assert row[["M", "aic", "bic"]].tolist() == pytest.approx(
        [np.exp(-density / 13), ols.aic, ols.bic]
    )


def test_d_l_is_the_sd_of_a_scaled_chi():
    table = lm.linear.compare_subsets(X, Y)
    scale = table["L"].iloc[0] / np.sqrt(13 - 4 - 2)
    assert table.attrs["D_L"] == pytest.approx(scale * stats.chi(9).std(), rel=0.01)
    assert np.isnan(table.attrs["S_L"])


def test_rank_deficient_designs_and_given_designs():
    prior = lm.linear.PredictivePrior(linear_models.GUESS, gamma=0.3, delta0=5, gamma0=20)
    table = lm.linear.compare_subsets(X.assign(s=X["x1"] + X["x2"], c=0.1), Y, prior=prior)
    np.testing.assert_allclose(table.loc["x1 + x2 + s + c"], table.loc["x1 + x2"])
    designs = {"x1 + x2": X[["x1", "x2", "x1"]].to_numpy(), "x3 + x4": X[["x3", "x4"]]}
    given_designs = lm.linear.compare_designs(designs, Y, prior=prior)
    np.testing.assert_allclose(given_designs, table.loc[given_designs.index])


def test_a_transformation_is_the_least_squares_one_under_the_reference_prior():
    x = np.linspace(1, 5, 100_000)
    y = x**-1.3 + np.random.default_rng(0).normal(0, 0.01, len(x))
    found = lm.linear.select_transformation(x, y)
    sums = [
        sm.OLS(y, sm.add_constant(x ** (found.alpha[0] + step))).fit().ssr
        for step in (-1e-3, 0, 1e-3)
    ]
    assert np.argmin(sums) == 1 and found.alpha[0] == pytest.approx(-1.3, abs=0.01)
    own = lm.linear.select_transformation(
        lambda a: x[::50] ** a, y[::50], start=[-1], criterion="M"
    )
    assert own.alpha == pytest.approx(
        lm.linear.select_transformation(x[::50], y[::50]).alpha, abs=1e-4
    )


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (X.assign(x2=X["x2"].where(Y > 75)), Y, "column 'x2' of X is NaN"),
        (X[:7], Y[:7], "7 rows are too few"),
        (np.ones((50, 21)), np.ones(50), "limit is 20 columns"),
        (X, Y[:5], "one row for each"),
        (X, X["x1"], "fits y exactly"),
    ],
)
def test_bad_input(x, y, message):
    with pytest.raises(ValueError, match=message):
        lm.linear.compare_subsets(x, y)


def test_known_variance_against_explicit_matrices_and_simulation():
    rng, n = np.random.default_rng(0), 10
    x = rng.normal(size=(n, 3))
    parts = [
        (x[:, :2], np.array([1, -1]), np.array([[2, 0.5], [0.5, 1]])),
        (x[:, 1:], np.ones(2), np.eye(2)),
    ]
    true, other = (
        KnownVariance(d, variance=1.5, prior_mean=m, prior_covariance=s) for d, m, s in parts
    )
    y = rng.multivariate_normal(parts[0][1], 1.5 * parts[0][2], 200_000) @ x[:, :2].T + rng.normal(
        0, 1.5**0.5, (200_000, n)
    )
    values = []
    for design, mean, covariance in parts:
        b = np.linalg.inv(np.eye(n) + design @ covariance @ design.T)
        shrink = np.linalg.solve(
            design.T @ design + np.linalg.inv(covariance), np.linalg.inv(covariance)
        )
        values.append(
            1.5 * (n + 2 - np.trace(shrink))
            + 0.4 * ((y @ b - design @ shrink @ mean) ** 2).sum(axis=1)
        )
    assert other.l_measure(y[0], nu=0.4) == pytest.approx(values[1][0])
    laws = (
        true.calibration(other, nu=0.4),
        true.l_distribution(other, nu=0.4),
        true.l_distribution(nu=0.4),
    )
    for law, simulated in zip(laws, [values[1] - values[0], values[1], values[0]]):
        assert stats.kstest(simulated, law.cdf).pvalue > 1e-3
        assert (law.mean, law.sd) == pytest.approx((simulated.mean(), simulated.std()), rel=0.02)
    with pm.Model() as model:
        pm.Normal("y", x[:, 1:] @ pm.Normal("b", 1, 1.5**0.5, shape=2), 1.5**0.5, observed=y[0])
    spread = np.linalg.inv(x[:, 1:].T @ x[:, 1:] + np.eye(2))
    draws = rng.multivariate_normal(spread @ (x[:, 1:].T @ y[0] + 1), 1.5 * spread, 4000)
    result = lm.l_measure(fit_from(b=draws), model=model, nu=0.4)
    assert abs(result.value - values[1][0]) < 4 * result.mcse


columns = st.sets(st.integers(0, 4), min_size=1).map(sorted)


@seeded
@given(st.integers(0, 999), columns, columns, st.floats(0.05, 50), st.floats(0.01, 0.99))
def test_theorems_4_and_5(seed, true, other, spread, position):
    x = np.linalg.qr(np.random.default_rng(seed).normal(size=(9, 5)))[0]
    (low, high), models = (
        lm.linear.safe_nu(spread),
        [KnownVariance(x[:, c], prior_covariance=spread) for c in (true, other)],
    )

    def mean(nu):
        return models[0].calibration(models[1], nu=nu).mean

    if true != other:
        assert mean(low + position * (high - low)) > 0
    if set(true) < set(other):
        assert mean(position * high) > 0 > mean(high + position * (1 - high))
    if set(other) < set(true):
        assert mean(low + position * (1 - low)) > 0 > mean(position * low)


@seeded
@given(st.integers(0, 999), st.integers(1, 4))
def test_theorem_6(seed, size):
    rng = np.random.default_rng(seed)
    x, spread = rng.normal(size=(9, 5)), rng.uniform(0.1, 10, 5)
    small, large = (KnownVariance(x[:, :k], prior_covariance=spread[:k]) for k in (size, 5))
    assert large.calibration(small, nu=1).mean > 0 > small.calibration(large, nu=1).mean
