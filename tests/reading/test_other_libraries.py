"""Where Bambi, pymc.dims and PyMC's samplers and quantiles do otherwise than one would assume."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pymc_lmeasure as lm
from pymc_lmeasure._compat import get_group, make_fit
from tests import joint_study
from tests.helpers import exponential_study, fit_from, predicted, sample, still_fit

TIME, EVENT = exponential_study(18)
ROWS = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (18, 3)), columns=["dose", "u", "v"])
ROWS = ROWS.assign(
    t=TIME, arm=list("ABC") * 6, site=np.repeat(list("xyz"), 6), wave=np.repeat(list("pq"), 9)
)
DOSE = ROWS["dose"].to_numpy()


def by_bambi(formula, aliases=None, **options):
    options |= {"family": "exponential", "link": "log", "center_predictors": False}
    model = pytest.importorskip("bambi").Model(formula, ROWS, **options)
    model.set_alias(aliases or {})
    model.build()
    return model


def bambi_fit(values, **options):
    posterior = get_group(still_fit(**options, **values), "posterior")
    return make_fit(posterior=posterior.assign_attrs(modeling_interface="bambi"))


@pytest.mark.parametrize("group", ["site", "wave"])
def test_bambi_stores_effects_by_arm_and_group_the_other_way_round(group):
    model, name = by_bambi(f"t ~ 1 + (0 + arm|{group})", noncentered=False), f"arm|{group}"
    (arms, arm_labels), (groups, labels) = (pd.factorize(ROWS[x]) for x in ("arm", group))
    effects = np.random.default_rng(1).normal(size=(3, len(labels)))
    dims = ["arm__expr_dim", f"{group}__factor_dim"]
    fit = bambi_fit(
        {"Intercept": 0.0, name: effects, f"{name}_sigma": np.ones(3)},
        dims={name: dims, f"{name}_sigma": dims[:1]},
        coords=dict(zip(dims, (list(arm_labels), list(labels)))),
    )
    expected = np.exp(-np.exp(-effects[arms, groups]))
    for data in (None, ROWS):
        np.testing.assert_allclose(predicted(fit, model, times=1, data=data), expected)


def test_bambi_s_predictions_are_checked_on_the_fitted_rows():
    model, fit = (
        by_bambi("t ~ offset(u) + offset(v) + dose"),
        bambi_fit({"Intercept": -2.0, "dose": 0.3}),
    )
    try:
        found = predicted(fit, model, times=1, data=ROWS)
    except ValueError as refusal:
        assert "Bambi predicts another 'mu'" in str(refusal) and "offsets" in str(refusal)
    else:  # a Bambi that has mended it
        np.testing.assert_allclose(found, np.exp(-np.exp(2 - ROWS["u"] - ROWS["v"] - 0.3 * DOSE)))


def test_threads_leave_bambi_s_setting_for_unseen_levels_as_it_was():
    formulae = pytest.importorskip("formulae")
    late = {"late": lambda x: time.sleep(0.02) or x}
    model = by_bambi("t ~ 1 + (0 + late(dose)|site)", noncentered=False, extra_namespace=late)
    name, dim = "late(dose)|site", "site__factor_dim"
    values = {"Intercept": 0.0, name: np.zeros(3), f"{name}_sigma": 1.0}
    fit = bambi_fit(values, count=800, dims={name: [dim]}, coords={dim: list("xyz")})
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda _: predicted(fit, model, times=1, data=ROWS, cores=2), range(2)))
    assert formulae.config["EVAL_UNSEEN_CATEGORIES"] == "error"


@pytest.mark.parametrize("aliases", [{"sigma": "spread"}, {"1|site": "centre"}])
def test_a_new_group_under_bambi_s_aliases(aliases):
    model, effect = by_bambi("t ~ 1 + (1|site)", aliases), aliases.get("1|site", "1|site")
    [dim] = model.backend.model.named_vars_to_dims[effect]
    values = {
        "Intercept": 0.5,
        effect: [0.3, 0, -0.3],
        f"{effect}_{aliases.get('sigma', 'sigma')}": 0.7,
    }
    fit = bambi_fit(values, count=200, dims={effect: [dim]}, coords={dim: list("xyz")})
    found = predicted(fit, model, times=1, data={"site": "w"}, marginalize=f"{effect}_offset")
    expected = stats.norm(0.5, 0.7).expect(lambda x: np.exp(-np.exp(-x)), lb=-6, ub=7)
    assert found == pytest.approx(expected, abs=0.002)


def test_one_new_row_of_a_bambi_fit_and_its_slips():
    model, fit = (
        by_bambi("t ~ np.log(dose) + u"),
        bambi_fit({"Intercept": 0.0, "np.log(dose)": 1.0, "u": 0.0}),
    )
    assert predicted(fit, model, times=1, data={"dose": 1.6, "u": 1.5}) == pytest.approx(
        np.exp(-1 / 1.6)
    )
    with pytest.warns(lm.LMeasureWarning, match="'u' lies far outside"):
        predicted(fit, model, times=1, data={"dose": 1.6, "u": 18.0})
    with pytest.raises(ValueError, match="'u' is NaN, missing or infinite"):
        predicted(fit, model, times=1, data={"dose": 1.6, "u": np.inf})
    with (
        pytest.warns(lm.LMeasureWarning),
        pytest.raises(ValueError, match=r"log\(dose\)' is infinite"),
    ):
        predicted(fit, model, times=1, data={"dose": 0.0, "u": 1.5})


def test_a_covariate_of_pymc_dims_reaches_through_a_deterministic_and_into_cox():
    pmd, fit = pytest.importorskip("pymc.dims"), still_fit(b=0.4)

    def predictor():
        return pmd.Deterministic("eta", pmd.Normal("b") * pmd.Data("dose", DOSE, dims="row"))

    with pm.Model(coords={"row": range(18)}) as model:
        pmd.LogNormal("t", predictor(), 1, observed=pmd.as_xtensor(TIME, dims=("row",)), dims="row")
    gain = lm.contrast(fit, "quantile", model=model, treated={"dose": 2}, control={"dose": 1})
    np.testing.assert_allclose(gain["ratio"], np.exp(0.4))
    with pm.Model(coords={"row": range(18)}) as labelled:
        lm.CoxPartialLikelihood("t", predictor().values, time=TIME, event=EVENT)
    with pm.Model() as plain:
        lm.CoxPartialLikelihood("t", pm.Normal("b") * DOSE, time=TIME, event=EVENT)
    np.testing.assert_allclose(
        *(lm.residuals(fit, "martingale", model=x) for x in (labelled, plain))
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "steps", [[pm.HamiltonianMC], [pm.NUTS, pm.Slice], [pm.NUTS, pm.Metropolis]]
)
def test_a_fit_by_any_step_method_is_taken(steps):
    with pm.Model() as model:
        variables = pm.Normal("a"), pm.Normal("b")
        pm.Exponential("t", pm.math.exp(variables[0] + variables[1] * DOSE), observed=TIME)
        step = [kind([x]) for kind, x in zip(steps, variables)] if steps[1:] else steps[0]()
        fit = sample(model, 200, tune=200, chains=1, step=step)
    a, b = (fit["posterior"][x].to_numpy().T for x in "ab")
    np.testing.assert_allclose(
        predicted(fit, model, times=1), np.exp(-np.exp(a + b * DOSE)).mean(axis=0)
    )


@pytest.mark.parametrize("bounds", [{"lower": 0}, {"lower": 0.5, "upper": 1.2}])
def test_an_effect_with_a_truncated_normal_prior_is_drawn_anew(bounds):
    with pm.Model() as model:
        rates = pm.TruncatedNormal("rates", 1, pm.HalfNormal("sd"), shape=2, **bounds)
        pm.Exponential("t", rates[np.arange(18) % 2], observed=TIME)
    found = predicted(still_fit(200, sd=0.6, rates=np.ones(2)), model, times=1, marginalize="rates")
    ends = (np.array([bounds["lower"], bounds.get("upper", np.inf)]) - 1) / 0.6
    np.testing.assert_allclose(
        found, stats.truncnorm(*ends, 1, 0.6).expect(lambda x: np.exp(-x)), atol=1e-3
    )


def test_a_joint_model_in_single_precision():
    fit = still_fit(4, b=joint_study.POINT)
    expected = predicted(fit, joint_study.shared_model(), times=2)
    with pytensor.config.change_flags(floatX="float32"):
        np.testing.assert_allclose(predicted(fit, joint_study.build(), times=2), expected, 1e-4)


def test_a_law_that_only_its_logp_shows_to_be_on_the_whole_line():
    rng = np.random.default_rng(2)
    y = rng.normal(size=15)
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 0.05)
        pm.Potential("likelihood", -((y - mu) ** 2) / 2)
    dist = pm.CustomDist.dist(mu, dist=lambda mu, size: pm.Normal.dist(size=size) + mu)
    fit, response = (
        fit_from(mu=rng.normal(y.sum() / 415, 415**-0.5, 400)),
        lm.Response(dist, observed=y),
    )
    options = {"response": {0: response}, "replicates": 60, "progressbar": False}
    found = lm.calibrate({0: fit}, models={0: model}, **options).replicates["l"].mean()
    assert found == pytest.approx(1.5 * 15, abs=4 * 0.5 * np.sqrt(2 * 15 / 60))
    quartile = predicted(fit, model, "quantile", q=0.25, response=response, average=True)
    assert quartile == pytest.approx(y.sum() / 415 + stats.norm.ppf(0.25), abs=0.01)
