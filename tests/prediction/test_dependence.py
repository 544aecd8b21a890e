import numpy as np
import pymc as pm
import pytest
from scipy import integrate, optimize, stats

import pymc_lmeasure as lm
from tests.helpers import fit_from


def log_normal_transform(s, sd):
    z = np.linspace(-10, 10, 2001)
    return np.exp(-s * np.exp(sd * z)) @ stats.norm.pdf(z) * 0.01


# E exp(-s W), and two strengths
FRAILTIES = {
    lm.GammaFrailty: (lambda s, variance: (1 + variance * s) ** (-1 / variance), [0.3, 2.0]),
    lm.LogNormalFrailty: (log_normal_transform, [0.3, 2.0]),
    lm.StableFrailty: (lambda s, alpha: np.exp(-(s**alpha)), [0.9, 0.4]),
}
every_frailty = pytest.mark.parametrize("kind", FRAILTIES)


def model_of(kind, cluster=(1, 1, 2), wrap=lambda dist: dist):
    with pm.Model() as model:
        dist = kind.dist(wrap(pm.Weibull.dist(1.4, 2.0)), pm.Flat("strength"), cluster)
        lm.TimeToEvent("t", dist, observed=[1.0, 2.0, 3.0])
    return model


@every_frailty
def test_tau_is_that_of_the_copula_and_of_random_draws(kind):
    transform, strengths = FRAILTIES[kind]
    found = lm.kendall_tau(fit_from(2, strength=strengths), model=model_of(kind))
    assert found.dims == ("chain", "draw")

    def squared_slope(x, strength):  # of the transform, in log s
        return (transform(np.exp(x + 1e-20j), strength).imag * 1e20) ** 2

    areas = [integrate.quad(squared_slope, -40, 40, (x,), points=[0])[0] for x in strengths]
    np.testing.assert_allclose(found[:, 0], 1 - 4 * np.array(areas), atol=1e-7)
    dist = kind.dist(pm.Exponential.dist(1.0), strengths[1], np.arange(6000) // 2)
    pairs = pm.draw(dist, random_seed=0).reshape(-1, 2)
    assert stats.kendalltau(*pairs.T).statistic == pytest.approx(found[1, 0].item(), abs=0.04)


@every_frailty
def test_the_cross_ratio_follows_from_the_joint_survival(kind):
    (transform, strengths), levels = FRAILTIES[kind], [0.9, 0.2]
    fit, model = fit_from(strength=strengths), model_of(kind)

    def expected(strength, *pair):
        def gap(s, level):
            return transform(s, strength) - level

        s = sum(optimize.brentq(gap, 0, 1e4, (level,)) for level in pair)
        low, middle, high = (transform(s * x, strength) for x in (0.999, 1, 1.001))
        return 4 * middle * (low - 2 * middle + high) / (high - low) ** 2

    for other in (None, 0.5):
        found = lm.cross_ratio(fit, model=model, survival=levels, other_survival=other)[0]
        values = [[expected(s, x, other or x) for x in levels] for s in strengths]
        np.testing.assert_allclose(found, values, 1e-5)


def test_what_would_mislead_is_said():
    fit, model = fit_from(strength=[0.5]), model_of(lm.GammaFrailty)
    cure = model_of(lm.GammaFrailty, wrap=lambda dist: lm.MixtureCure.dist(dist, 0.3))
    with pytest.warns(lm.LMeasureWarning, match="cured are tied"):
        lm.kendall_tau(fit, model=cure)
    with pytest.warns(lm.LMeasureWarning, match="every cluster has one row"):
        lm.cross_ratio(fit, model=model_of(lm.GammaFrailty, [1, 2, 3]))
    with pytest.raises(ValueError, match="survival takes a probability"):
        lm.cross_ratio(fit, model=model, survival=[30, 60])
    with pytest.raises(ValueError, match="Give 1, or 3"):
        lm.cross_ratio(fit, model=model, other_survival=[0.1, 0.2])
    with pm.Model(), pytest.raises(ValueError, match="0 variables have a GammaFrailty"):
        pm.Exponential("t", pm.HalfNormal("strength"), observed=[1.0])
        lm.kendall_tau(fit)
