"""A censored fit is scored from its stored draws, or refused if they cannot be right."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_lmeasure as lm
from pymc_lmeasure._compat import make_fit, read_fit
from tests.helpers import draws_dataset, fit_from

pytestmark = pytest.mark.filterwarnings("ignore:.*Pareto k")
RNG = np.random.default_rng(0)
X = RNG.normal(size=100)
LATENT, LIMIT = RNG.weibull(1.5, 100) * np.exp(0.4 * X), RNG.uniform(0.3, 2, 100)
TIME, EVENT = np.minimum(LATENT, LIMIT), LATENT <= LIMIT
DRAWS = {"shape": RNG.normal(1.5, 0.1, 4000), "b": RNG.normal(0.4, 0.07, 4000)}
OUTCOMES = {
    "weibull": {"time": TIME, "event": EVENT},
    "cure": {"time": TIME, "event": EVENT},
    "intervals": {"left": TIME / 2, "right": np.where(EVENT, 2 * TIME + 0.3, np.inf)},
    "entry": {"time": TIME, "event": EVENT, "entry": TIME / 4},
}


def model_of(kind):
    with pm.Model() as model:
        dist = pm.Weibull.dist(pm.HalfNormal("shape"), pm.math.exp(pm.Normal("b") * X))
        dist = lm.MixtureCure.dist(dist, 0.1) if kind == "cure" else dist
        lm.TimeToEvent("t", dist, **OUTCOMES[kind])
    return model


@pytest.mark.parametrize("kind", OUTCOMES)
@pytest.mark.slow
def test_a_saved_fit_alone_is_within_a_percent_of_its_model(kind, tmp_path):
    model, fit = model_of(kind), fit_from(**DRAWS)
    options = {"extend_inferencedata": True, "progressbar": False, "model": model}
    pm.sample_posterior_predictive(fit, random_seed=0, **options)
    pm.compute_log_likelihood(fit, **options).to_netcdf(str(tmp_path / "fit.nc"))
    fits = {"alone": read_fit(tmp_path / "fit.nc"), "model": fit}
    table = lm.compare(fits, models={"model": model})
    alone, exact = table.loc["alone"], table.loc["model"]
    assert alone["l"] == pytest.approx(exact["l"], rel=0.01)
    assert abs(alone["l"] - exact["l"]) < 4 * alone["mcse"] and alone["mcse"] > exact["mcse"]
    assert alone["lpml"] == pytest.approx(exact["lpml"])


def foreign(flag=EVENT, time=TIME, change=np.asarray, seed=0, count=4000):
    """As Stan or NumPyro would leave it."""
    law = stats.weibull_min(
        DRAWS["shape"][:count, None], scale=np.exp(np.outer(DRAWS["b"][:count], X))
    )
    terms = np.where(EVENT, law.logpdf(time), law.logsf(time))
    return make_fit(
        posterior_predictive=draws_dataset(t=change(law.rvs(random_state=seed))),
        log_likelihood=draws_dataset(t=terms.astype("float32")),
        observed_data=xr.Dataset({"t": ("row", time)}),
        constant_data=xr.Dataset({"t": ("row", flag * 1)}),
    )


@pytest.mark.filterwarnings("ignore:.*few draws pass")
def test_the_estimate_is_unbiased_and_mcse_holds_its_noise():
    fit = fit_from(**{name: values[:1000] for name, values in DRAWS.items()})
    exact = lm.l_measure(fit, model=model_of("weibull"))
    results = [lm.l_measure(foreign(seed=seed, count=1000)) for seed in range(30)]
    values = np.array([result.value for result in results])
    assert abs(values.mean() - exact.value) < 4 * values.std() / 30**0.5
    # The posterior draws are the same in every run, so their share of mcse is not in the spread.
    noise = np.sqrt(np.mean([result.mcse**2 for result in results]) - exact.mcse**2)
    assert 0.6 < values.std(ddof=1) / noise < 1.45  # the 99.7% range for 30 values


def test_rows_that_few_draws_pass_are_named():
    row = np.argmin(np.where(EVENT, np.inf, X))
    time = np.where(np.arange(100) == row, 6 * np.exp(0.4 * X), TIME)
    with pytest.warns(lm.LMeasureWarning, match=rf"position {row}\) of 't', few draws pass"):
        lm.l_measure(foreign(time=time))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"change": lambda z: np.minimum(z, np.where(EVENT, np.inf, TIME))}, "clipped"),
        ({"flag": ~EVENT}, "flag must be 1 for an event"),
        ({"change": np.log}, "draws pass their row's censoring time"),
        ({"flag": EVENT + 1}, "1/2 coding"),
    ],
)
def test_draws_that_cannot_be_right_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        lm.l_measure(foreign(**options))


@pytest.mark.filterwarnings("ignore::pymc_lmeasure.LMeasureWarning")
def test_infinite_draws_give_every_model_the_last_follow_up_as_its_horizon():
    cured = foreign(change=lambda times: np.where(times > 2.5, np.inf, times), count=1000)
    table = lm.compare({"cured": cured, "plain": foreign(count=1000)})
    assert table.attrs["horizon"] == TIME.max() < 2.5
    assert table["l_diff"].max() == pytest.approx(0, abs=1e-9)


def test_an_error_names_its_variable_once():
    fit = foreign(flag=np.ones(100), change=lambda times: 1e200 * times, count=100)
    with pytest.raises(ValueError, match="^variable 't': (?!variable)"), np.errstate(all="ignore"):
        lm.l_measure(fit, transform="identity")
