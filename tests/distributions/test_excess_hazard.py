"""ExcessHazard, against flexsurv's figures and against sums over each year of life."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_lmeasure as lm
from tests.helpers import fit_from

US = lm.datasets.load("us_life_table").query("year == 1985")
IS_MALE = (US["sex"] == "male").astype(int)
TABLE = lm.LifeTable(US["age"], hazard=US["hazard"], group=IS_MALE)
RATES = US.assign(sex=IS_MALE).pivot(index="sex", columns="age", values="hazard").to_numpy()
COLON = lm.datasets.load("colon_deaths").query("rx != 'Lev'")
ARMS = {"treated": {"x": 1}, "control": {"x": 0}}


def colon_model(net, days=False):
    with pm.Model() as model:
        x, unit = pm.Data("x", (COLON["rx"] != "Obs").to_numpy(float)), 365.25 if days else 1.0
        a, b, c, d = pm.Flat("theta", shape=4)
        people = {"age": pm.Data("age", COLON["age"]), "group": pm.Data("sex", COLON["sex"])}
        dist = lm.ExcessHazard.dist(net(x, a, b * unit, c, d), TABLE, **people, per_year=unit)
        lm.TimeToEvent("t", dist, time=COLON["time"] / 365.25 * unit, event=COLON["status"])
    return model


PUBLISHED = {
    "weibull": (
        lambda x, a, b, c, _: pm.Weibull.dist(a, b * pm.math.exp(c * x)),
        [0.99956, 9.91978, 0.44925, 0.0],
        (-961.2113, 7.5534, 9.9169),
    ),
    "cure": (
        lambda x, a, b, c, d: lm.MixtureCure.dist(
            pm.Weibull.dist(a, b), pm.math.sigmoid(c + d * x)
        ),
        [1.56226, 2.93809, 0.07784, 0.59403],
        (-940.1014, 10.9795, 13.2940),
    ),
}


@pytest.mark.parametrize(("name", "days"), [("weibull", False), ("cure", True)])
def test_the_colon_trials_figures(name, days):
    net, theta, (log_likelihood, control, treated) = PUBLISHED[name]
    model, fit, unit = colon_model(net, days), fit_from(theta=[theta] * 2), 365.25 if days else 1
    found = model.observedlogp.eval({model.value_vars[0]: theta}) + 291 * np.log(unit)
    assert found == pytest.approx(log_likelihood, abs=2e-4)
    gain = lm.contrast(fit, "rmst", model=model, times=30 * unit, **ARMS)
    np.testing.assert_allclose(gain["control"] / unit, control, atol=2e-4)
    np.testing.assert_allclose(gain["treated"] / unit, treated, atol=2e-4)
    assert gain.attrs["mortality"] == "all-cause" and "all-cause" in gain.attrs["long_name"]


RNG = np.random.default_rng(0)
N = 48
AGE, SEX = RNG.uniform(40, 92, N), RNG.integers(2, size=N)
TIME, EVENT = RNG.uniform(0.1, 9, N), RNG.random(N) < 0.7
DRAWS = {"a": [0.7, 1.0, 1.8], "b": [0.5, -0.2, 0.3], "r": [1.0, 0.6, 2.5]}
A, B, R = (np.array(x)[:, None] for x in DRAWS.values())
COVARIATES = {"arms": np.arange(N) % 2.0, "continuous": RNG.normal(size=N), "none": np.zeros(1)}


def table_at(t):
    """The cumulative hazard and the hazard, for times that broadcast to (time, draw, row)."""
    starts = np.arange(RATES.shape[1])
    ends, now, rates = np.append(starts[1:], np.inf), (AGE + t)[..., None], RATES[SEX]
    lived = np.clip(now, starts, ends) - np.clip(AGE[:, None], starts, ends)
    return (rates * lived).sum(-1), (rates * ((starts <= now) & (now < ends))).sum(-1)


def net_at(t, x, is_cured=True):
    share = 0.3 * is_cured
    uncured = stats.weibull_min(A, scale=4 * np.exp(B * x))
    return share + (1 - share) * uncured.sf(t), (1 - share) * uncured.pdf(t)


def integral(function, low, high):
    """By Gauss's rule between each row's birthdays."""
    nodes, weights = special.roots_legendre(10)
    fixed = np.r_[np.geomspace(1e-22, 4, 60), 130, 160, 300][:, None] + np.zeros(N)
    edges = np.sort(np.vstack([fixed, np.arange(1, 110)[:, None] - AGE % 1]), axis=0)
    edges = np.clip(edges, np.minimum(low, 300), high)
    halves = np.diff(edges, axis=0)[:, None] / 2
    t = (edges[:-1, None] + halves * (1 + nodes[:, None])).reshape(-1, 1, N)
    return ((halves * weights[:, None]).reshape(-1, 1, N) * function(t)).sum(axis=0)


def study(x, has_ratio=False, **outcome):
    with pm.Model() as model:
        a, b, r = (pm.Flat(name) for name in DRAWS)
        net = lm.MixtureCure.dist(pm.Weibull.dist(a, 4 * pm.math.exp(b * pm.Data("x", x))), 0.3)
        people = {"age": pm.Data("age", AGE), "group": pm.Data("sex", SEX)}
        dist = lm.ExcessHazard.dist(net, TABLE, **people, ratio=r if has_ratio else 1)
        lm.TimeToEvent("t", dist, **outcome or {"time": TIME, "event": EVENT})
    return model


def curves(x, ratio=1.0):
    """Survival, and the densities of the two causes."""

    def at(t):
        (spent, hazard), (survival, density) = table_at(t), net_at(t, x)
        alive = np.exp(-ratio * spent)
        return np.array([survival * alive, density * alive, survival * alive * ratio * hazard])

    return at


OUTCOMES = {
    "right": {"time": TIME, "event": EVENT},
    "late entry": {"time": TIME, "event": EVENT, "entry": TIME / 3},
    "interval": {"left": np.floor(TIME), "right": np.where(EVENT, np.ceil(TIME), np.inf)},
}


@pytest.mark.slow(compile=False)
@pytest.mark.filterwarnings("ignore:.*(draws|extrapolat)")
@pytest.mark.parametrize(
    ("covariate", "has_ratio", "censoring", "transform", "horizon"),
    [
        ("arms", False, "right", "log", None),
        ("continuous", True, "late entry", "identity", None),
        ("none", False, "interval", "sqrt", 12.0),
        ("continuous", False, "interval", "log", 12.0),
    ],
)
def test_the_l_measure(covariate, has_ratio, censoring, transform, horizon):
    x, outcome = COVARIATES[covariate], OUTCOMES[censoring]
    at, g = curves(x, R if has_ratio else 1.0), {"log": np.log, "sqrt": np.sqrt}.get(transform, abs)

    def moments(low, high):
        def terms(t):
            value, density = g(np.minimum(t, horizon or np.inf)), at(t)[1:].sum(axis=0)
            return np.stack([density * value**k for k in range(3)], axis=1).reshape(len(t), -1, N)

        top = np.clip(horizon or np.inf, low, high)
        mass, *rest = (integral(terms, low, top) + integral(terms, top, high)).reshape(3, -1, N)
        return [(y / mass).mean(axis=0) for y in rest]

    left, right = outcome.get("left", TIME), outcome.get("right", np.inf)
    mean, square = moments(outcome.get("entry", 0.0), np.inf)
    seen, seen_square = moments(left, right)
    if "time" in outcome:
        seen, seen_square = (
            np.where(EVENT, g(TIME), seen),
            np.where(EVENT, g(TIME) ** 2, seen_square),
        )
    expected = square - mean**2 + (mean**2 - 2 * mean * seen + seen_square) / 2
    model = study(x, has_ratio, **outcome)
    found = lm.l_measure(fit_from(**DRAWS), model=model, transform=transform, horizon=horizon)
    np.testing.assert_allclose(found.pointwise, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("covariate", "has_ratio", "given"),
    [("none", False, None), ("arms", True, TIME), ("continuous", False, 2.0)],
)
@pytest.mark.slow(compile=False)
def test_the_mean_and_the_causes(covariate, has_ratio, given):
    x, start = COVARIATES[covariate], 0.0 if given is None else given
    at, times = curves(x, R if has_ratio else 1.0), [30, 5, np.inf]
    options = {"model": study(x, has_ratio), "times": times, "given": given}
    alive = at(start + np.full((1, 1, N), 1e-300))[0, 0]

    def expected(function):
        ends = (np.maximum(t, start) for t in times)
        return np.stack([integral(function, start, t) / alive for t in ends], axis=-1)

    found = lm.predict(fit_from(**DRAWS), "rmst", discount=0.035, **options)[0]
    np.testing.assert_allclose(found, expected(lambda t: at(t)[0] * 1.035**-t), rtol=2e-6)
    found = lm.predict(fit_from(**DRAWS), "incidence", average=True, **options)[0]
    for k, cause in enumerate(["excess", "population"], 1):
        own = expected(lambda t, k=k: at(t)[k]).mean(axis=1)
        np.testing.assert_allclose(found.sel(cause=cause), own, atol=2e-6)


def test_net_survival_and_the_cure_say_what_they_are():
    x, fit = COVARIATES["arms"], fit_from(**DRAWS)
    found = lm.predict(fit, "survival", model=study(x), times=7, net=True)
    np.testing.assert_allclose(found[0, ..., 0], net_at(7, x)[0])
    assert (found.attrs["mortality"], found.attrs["long_name"]) == ("net", "net survival")
    cured = lm.predict(fit, "cure", model=study(x), average=True)
    np.testing.assert_allclose(cured, 0.3)
    assert cured.attrs["mortality"] == "net"
    with pm.Model() as model:
        lm.TimeToEvent("t", pm.Exponential.dist(pm.Flat("a")), time=TIME, event=EVENT)
    with pytest.raises(ValueError, match="it has no ExcessHazard"):
        lm.predict(fit, "survival", model=model, net=True)


@pytest.mark.filterwarnings("ignore:.*(draws|disagree|Pareto)")
def test_a_net_cure_is_compared_up_to_the_last_follow_up():
    with pm.Model() as plain:
        lm.TimeToEvent("t", pm.Exponential.dist(pm.Flat("a")), time=TIME, event=EVENT)
    models = {"cure": study(COVARIATES["arms"]), "plain": plain}
    fits = {name: fit_from(**{k: x * 10 for k, x in DRAWS.items()}) for name in models}
    tables = [lm.compare(fits, models=models, horizon=x)["l"] for x in ("auto", TIME.max())]
    pd.testing.assert_series_equal(*tables)


def test_only_the_excess_hazard_wanes():
    x, fit = COVARIATES["arms"], fit_from(**DRAWS)

    def survival(t):
        net = net_at(np.minimum(t, 3), 1)[0] * net_at(np.maximum(t, 3), 0)[0] / net_at(3, 0)[0]
        return net * np.exp(-table_at(t)[0])

    with pytest.warns(UserWarning, match="overrides what was fitted"):
        found = lm.contrast(fit, "rmst", model=study(x), times=40, waning=(3, 3), **ARMS)
    expected = (integral(survival, 0, 3) + integral(survival, 3, 40)).mean(axis=1)
    np.testing.assert_allclose(found["treated"][0, :, 0], expected, rtol=1e-6)


def test_ages_and_groups_follow_their_data():
    model, fit = study(COVARIATES["arms"]), fit_from(**DRAWS)
    new = {"x": [1.0, 0.0], "age": AGE[:2], "sex": SEX[:2]}
    found = lm.predict(fit, "survival", model=model, data=new, times=20)[0, ..., 0]
    expected = net_at(20, np.array([1, 0]))[0] * np.exp(-table_at(20)[0][:2])
    np.testing.assert_allclose(found, expected)
    for change, message in (
        ({"age": [70, 25000]}, "no distribution"),
        ({"sex": [0, 2]}, "level|code"),
    ):
        with pytest.raises(ValueError, match=message), warnings.catch_warnings(action="ignore"):
            lm.predict(fit, "survival", model=model, data=new | change, times=20)
    pm.set_data({"sex": SEX + 1}, model)
    with pytest.raises(ValueError, match="a code that the life table has not"):
        model.observedlogp.eval(dict.fromkeys(model.value_vars[:2], 1.0))


@pytest.mark.slow(compile=False)
def test_start_stop_rows_give_what_whole_rows_do():
    def twice(values):
        return np.r_[values, values]

    def model_of(age):
        with pm.Model() as model:
            a, b, _ = (pm.Flat(name) for name in DRAWS)
            net = lm.MixtureCure.dist(pm.Weibull.dist(a, 4 * pm.math.exp(b * twice(x))), 0.3)
            rows = {"time": np.r_[TIME / 2, TIME], "entry": np.r_[0 * TIME, TIME / 2]}
            dist = lm.ExcessHazard.dist(net, TABLE, age=age, group=twice(SEX))
            lm.TimeToEvent(
                "t", dist, event=np.r_[0 * EVENT, EVENT], subject=twice(range(N)), **rows
            )
        return model

    x, fit = COVARIATES["arms"], fit_from(**DRAWS)
    both = model_of(twice(AGE)), study(x)
    with warnings.catch_warnings(action="ignore"):
        split, whole = (lm.l_measure(fit, model=own).value for own in both)
    assert split == pytest.approx(whole, rel=1e-6)
    for kind in "rmst", "incidence":
        split, whole = (lm.predict(fit, kind, model=own, times=20, average=True) for own in both)
        np.testing.assert_allclose(split, whole, rtol=2e-5)
    with pytest.raises(ValueError, match="age changes within a subject"):
        model_of(np.r_[AGE, AGE + TIME / 2])


def build(time=TIME, net=None, **options):
    with pm.Model():
        options = {"age": AGE, "group": SEX} | options
        dist = lm.ExcessHazard.dist(
            pm.Exponential.dist(0.1) if net is None else net, TABLE, **options
        )
        lm.TimeToEvent("t", dist, time=time, event=EVENT)
    return dist


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": TIME * 365.25}, "per_year=365.25"),
        ({"age": AGE * 365.25}, "Give it in years"),
        ({"age": AGE - AGE.mean()}, "neither centred nor scaled"),
        ({"age": np.where(EVENT, AGE, np.nan)}, "age"),
        ({"group": SEX + 1}, "Map the one to the other"),
        ({"group": None}, "give group="),
        ({"ratio": 0}, "ratio must be positive"),
        ({"per_year": "days"}, "units of time in a year"),
        ({"age": pd.Series(AGE)[::-1], "time": pd.Series(TIME)}, "different orders"),
        ({"net": pm.Normal.dist()}, "positive times"),
        ({"net": pm.Exponential.dist(np.ones(3))}, "one for each row"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        build(**options)


def test_other_units_are_noticed():
    with pytest.warns(UserWarning, match="the life table alone gives"):
        build(time=TIME * 3.5)
    with pytest.warns(UserWarning, match="leave per_year out"):
        build(per_year=365.25)


def test_it_goes_outermost():
    for wrap in (
        lambda x: lm.MixtureCure.dist(x, 0.3),
        lambda x: lm.GammaFrailty.dist(x, 1.0, SEX),
        lambda x: lm.ProportionalHazards.dist(x, 0.1),
    ):
        with pytest.raises(ValueError, match="ExcessHazard goes outermost"):
            wrap(build())
