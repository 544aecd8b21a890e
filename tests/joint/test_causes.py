import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.integrate import simpson, solve_ivp
from scipy.interpolate import CubicSpline

import pymc_lmeasure as lm
from benchmarks.figures.joint import bilirubin
from pymc_lmeasure._graph import by_pytensor
from tests import joint_study
from tests.helpers import fit_from
from tests.joint_study import PEOPLE, POINT, VISITS, Subject

# The second cause is less likely the higher the marker, and has a baseline with a jump.
OTHER = POINT.copy()
OTHER[8:] = -0.7, 0.5, 0.0, 0.05, 0.15
FIRST = (PEOPLE["event"] == 1) & (PEOPLE.index != "d")
EVENTS = {"death": FIRST, "transplant": (PEOPLE["event"] == 1) & ~FIRST}


def stepped(b, t):
    return b[11] * np.minimum(t, 2) + b[12] * np.maximum(t - 2, 0)


def build(mean_of=joint_study.usual_mean, **changes):
    with pm.Model() as model:
        b, x = pm.Normal("b", np.r_[POINT, OTHER[8:]], 0.02), pm.Data("x", PEOPLE["x"])
        dists = {
            "death": lm.ProportionalHazards.dist(joint_study.weibull(b), b[10] * x),
            "transplant": lm.PiecewiseExponential.dist(b[16:18], [2]),
        }
        keywords = {
            "time": PEOPLE["time"], "event": EVENTS, "subject": PEOPLE.index, "marker": "y",
            "visits": VISITS, "mean": mean_of(b, x), "sd": pt.abs(b[4:6]),
            "corr": b[6], "sigma": b[7], "current_value": {"transplant": b[13], "death": b[8]},
            "current_slope": {"death": b[9], "transplant": b[14]},
        }  # fmt: skip
        lm.JointModel("t", dists, **keywords | changes)
    return model


def brute_force(label, t, until=np.inf, x=None):
    """Survival, and the density of each cause."""
    both = Subject(POINT, label, until, x=x), Subject(OTHER, label, until, stepped, x)
    alive = both[0]._alive(t) * both[1]._alive(t) / np.maximum(both[0].weights, 1e-300)
    hazards = [
        (x.cumhaz(x.b, t) - x.cumhaz(x.b, t - 1e-7)) / 1e-7 * np.exp(x.b[8] * x.u0) * x._ratio(t)
        for x in (both if t else ())
    ]
    return [alive.sum(), *((alive * x).sum() for x in hazards)]


@pytest.fixture(scope="module")
def model():
    return build()


def test_likelihood_and_gradient(model):
    value, point = model.rvs_to_values[model["b"]], np.r_[POINT, OTHER[8:]]
    terms = model.logp([model["t"]], sum=False)[0]
    weights = np.arange(1.0, 7)
    function = by_pytensor([value], [terms, pt.grad(terms @ weights, value)])
    found, gradient = function(point)
    kinds = EVENTS["death"] + 2 * EVENTS["transplant"]
    wanted = [brute_force(x, t)[kinds[x]] for x, t in PEOPLE["time"].items()]
    np.testing.assert_allclose(found, np.log(wanted), atol=5e-4)
    steps = 1e-6 * np.eye(len(point))
    slopes = [(function(point + x)[0] - function(point - x)[0]) @ weights / 2e-6 for x in steps]
    np.testing.assert_allclose(gradient, slopes, rtol=2e-3, atol=2e-3)


def test_incidence_follows_the_visits(model):
    fit, grid = fit_from(b=np.tile(np.r_[POINT, OTHER[8:]], (2, 1))), np.linspace(2.0001, 5, 13)
    found = lm.predict(fit, "incidence", model=model, given=2, times=5)[0, 0]
    assert found["cause"].to_numpy().tolist() == ["death", "transplant"]
    for label in "cb":
        curves = np.array([brute_force(label, t, until=2) for t in grid])
        wanted = simpson(curves[:, 1:], x=grid, axis=0) / curves[0, 0]
        np.testing.assert_allclose(found.sel(subject=label).squeeze(), wanted, rtol=3e-3)
    alive = lm.predict(fit, "survival", model=model, given=2, times=5)[0, 0]
    np.testing.assert_allclose(found.sum("cause") + alive, 1, atol=1e-3)


@pytest.mark.slow(compile=False)
@pytest.mark.parametrize(("start", "end"), [(2.5, 4.5), (3, 3)])
def test_each_cause_wanes(model, start, end):
    """Against the equations of the three states, from 2.2 on."""
    grid = np.linspace(2.2, 5.5, 12)
    curves = np.array([[brute_force("e", t, x=x) for t in grid] for x in (1, 0)])
    treated, control = (CubicSpline(grid, np.log(x[:, 1:] / x[:, :1])) for x in curves)

    def change(t, state):
        left = max(end - t, 0) / (end - start or 1)
        later = control(t) + (treated(start) - control(start)) * left
        flows = state[0] * np.exp(treated(t) if t <= start else later)
        return -flows.sum(), *flows, state[0]

    times = [2.4, 3.5, 5.5]
    wanted = solve_ivp(change, (2.2, 5.5), [1, 0, 0, 0], t_eval=times, rtol=1e-8, atol=1e-10).y
    fit = fit_from(b=np.tile(np.r_[POINT, OTHER[8:]], (2, 1)))
    options = {"treated": {"x": 1}, "control": {"x": 0}, "waning": (start, end), "given": 2.2}

    def ours(kind, **at):
        return lm.contrast(fit, kind, model=model, **options, **at)["treated"][0, 0]

    np.testing.assert_allclose(ours("incidence", times=times), wanted[1:3], rtol=2e-3)
    np.testing.assert_allclose(ours("rmst", times=times), wanted[3], rtol=1e-3)
    assert ours("quantile", q=1 - wanted[0, 1]) == pytest.approx(3.5, 1e-3)
    assert ours("hazard", times=3.5).item() == pytest.approx(-change(3.5, [1])[0], 2e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"event": PEOPLE["event"]}, "event must be a dict with an entry for each"),
        ({"current_value": 0.5}, "current_value must be a dict"),
        ({"event": EVENTS | {"death": PEOPLE["event"]}}, "two causes in"),
        ({"event": EVENTS | {"death": 2 * FIRST}}, "cause 'death'"),
    ],
)
def test_bad_causes(changes, message):
    with pytest.raises(ValueError, match=message):
        build(**changes)


@pytest.mark.filterwarnings("ignore::pymc_lmeasure.LMeasureWarning")
@pytest.mark.slow(compile=False)
def test_a_likelihood_of_causes_is_not_set_against_one_without(model):
    rng, models = np.random.default_rng(0), {"causes": model, "any": joint_study.shared_model()}
    points = {"causes": np.r_[POINT, OTHER[8:]], "any": POINT}
    fits = {k: fit_from(b=rng.normal(x, 0.002, (60, len(x)))) for k, x in points.items()}
    with pytest.raises(ValueError, match="same causes"):
        lm.compare(fits, models=models, var_names="t")
    with pytest.raises(ValueError, match="same causes"):
        lm.model_probabilities(fits, models=models)


def pbc_with(build):
    """Death and transplant, with constant baselines."""
    with pm.Model() as model:
        mean, sd = pm.Normal("mean", shape=2), pm.LogNormal("sd", -0.7, 1, shape=2)
        links = pm.Normal("log_rate", -4, 2, shape=2), pm.Normal("alpha", 0, 2, shape=2)
        build(mean, sd, pm.Uniform("corr", -1, 1), pm.LogNormal("sigma", -1, 1), *links)
    return model


@pytest.mark.slow
def test_pbc_against_sampled_effects():
    patients, visits = bilirubin()
    time, events = (
        patients["time"].to_numpy(),
        [(patients["status"] == x).to_numpy() for x in (2, 1)],
    )
    names, (nodes, weights) = ("death", "transplant"), np.polynomial.legendre.leggauss(12)

    def integrated(mean, sd, corr, sigma, log_rate, alpha):
        lm.JointModel(
            "t", {x: pm.Exponential.dist(pt.exp(log_rate[i])) for i, x in enumerate(names)},
            time=time, event=dict(zip(names, events)), subject=patients["id"], marker="bili",
            visits=visits, mean=mean, sd=sd, corr=corr, sigma=sigma,
            current_value={x: alpha[i] for i, x in enumerate(names)},
        )  # fmt: skip

    def sampled(mean, sd, corr, sigma, log_rate, alpha):
        level = pm.Normal("level", mean[0], sd[0], shape=len(time))
        centre = mean[1] + corr * sd[1] / sd[0] * (level - mean[0])
        slope = pm.Normal("slope", centre, sd[1] * pt.sqrt(1 - corr**2))
        who = np.searchsorted(patients["id"], visits["subject"])
        path = level[who] + slope[who] * visits["time"].to_numpy()
        pm.Normal("bili", path, sigma, observed=visits["bili"])
        for i, name in enumerate(names):
            at = np.vstack([time, np.outer(nodes + 1, time / 2)])
            logs = log_rate[i] + alpha[i] * (level + slope * at)
            pm.Potential(name, events[i] * logs[0] - weights @ pt.exp(logs[1:]) * time / 2)

    ours = lm.fit(model := pbc_with(integrated), draws=250, random_seed=1)
    options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    theirs = pm.sample(1000, tune=500, model=pbc_with(sampled), **options)["posterior"]
    for name in (x.name for x in model.free_RVs):
        own, other = (x[name].stack(sample=["chain", "draw"]) for x in (ours["posterior"], theirs))
        gaps = (own.mean("sample") - other.mean("sample")) / other.std("sample")
        assert abs(gaps).max() < 0.25, name
        np.testing.assert_allclose(own.std("sample"), other.std("sample"), rtol=0.15)

    # One who is censored has the effects that the sampler drew, given all its visits.
    who = np.flatnonzero((patients["status"] == 0) & (time < 7))[:10]
    found = lm.predict(ours, "incidence", model=model, given=time, times=11)[:, :, who].mean(
        ["chain", "draw"]
    )
    level, slope = (theirs[x].to_numpy()[..., who, None] for x in ("level", "slope"))
    grid = np.linspace(time[who], 11, 101).T
    log_rate, alpha = (
        np.moveaxis(theirs[x].to_numpy(), -1, 0)[..., None, None] for x in ("log_rate", "alpha")
    )
    masses = np.exp(
        log_rate + alpha * (level + slope * (grid[:, 1:] + grid[:, :-1]) / 2)
    ) * np.diff(grid)
    total = masses.sum(axis=0)
    wanted = (masses / total * -np.expm1(-total) * np.exp(total - total.cumsum(-1))).sum(-1)
    np.testing.assert_allclose(
        found.squeeze().transpose("cause", ...), wanted.mean((1, 2)), atol=0.02
    )
