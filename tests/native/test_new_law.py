"""A law that the package has never seen gets its kernels, which are compiled once."""

import logging
import os
import subprocess
import sys
from dataclasses import dataclass

import numba
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_lmeasure as lm
from pymc_lmeasure._native import machine_code
from pymc_lmeasure.distributions.random_variable import LawDistribution
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.laws.law import Law
from tests.helpers import fit_from

TIME = np.linspace(0.05, 3, 40)
EVENT = np.arange(40) % 4 > 0


@dataclass(frozen=True, eq=False)
class BurrLaw(Law):
    c: object
    d: object

    def cumhaz(self, t):
        return self.d * self.xp.log1p(t**self.c)

    def log_hazard(self, t):
        return (
            self.xp.log(self.c * self.d) + (self.c - 1) * self.xp.log(t) - self.xp.log1p(t**self.c)
        )


class Burr(LawDistribution):
    @classmethod
    def dist(cls, c, d, **options):
        return cls.from_law(BurrLaw(as_float(c), as_float(d)), **options)


@pytest.fixture
def on_a_new_machine(tmp_path, monkeypatch):
    """Forgets what this process has loaded, and lists the kernels on disk."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def forget():
        monkeypatch.setattr(machine_code, "_loaded", {})
        monkeypatch.setattr("pymc_lmeasure.laws.compiled._kernels", {})
        return {x: x.stat().st_mtime_ns for x in tmp_path.rglob("*.kernel")}

    machine_code.announce_compiling.cache_clear()
    forget()
    return forget


def left_out(dist_of, rows=40):
    with pm.Model() as model:
        dist = dist_of(pm.LogNormal("c"))
        lm.TimeToEvent("t", dist, time=TIME[:rows], event=EVENT[:rows])
    fit = fit_from(c=np.full(100, 1.5))
    return lm.cpo(fit, model=model).pointwise.to_numpy(), fit, model


def test_its_likelihood_and_inverse_are_compiled(on_a_new_machine, caplog):
    d = np.linspace(0.5, 2, 40)
    with caplog.at_level(logging.INFO, "pymc"):
        found, fit, model = left_out(lambda c: Burr.dist(c, d))
    exact = stats.burr12(1.5, d)
    np.testing.assert_allclose(found, np.where(EVENT, exact.logpdf(TIME), exact.logsf(TIME)))
    assert len(on_a_new_machine()) == 1 and caplog.text.count("is compiling") == 1
    np.testing.assert_allclose(
        lm.predict(fit, "quantile", model=model)[0, 0], exact.median(), 1e-12
    )
    assert len(on_a_new_machine()) == 2


def test_other_data_and_cuts_reuse_a_kernel_and_a_damaged_one_is_rebuilt(on_a_new_machine):
    def piecewise(*cuts):
        return lambda c: lm.PiecewiseExponential.dist(c * np.array([1, 2, 3.0]), cuts)

    first, stored = left_out(piecewise(1, 2))[0], on_a_new_machine()
    assert (left_out(piecewise(0.3, 0.7), rows=25)[0] != first[:25]).any()
    assert on_a_new_machine() == stored and len(stored) == 1
    [path] = stored
    whole = path.read_bytes()
    path.write_bytes(whole[:-100])
    np.testing.assert_array_equal(left_out(piecewise(1, 2))[0], first)
    assert path.read_bytes() == whole


def test_a_formula_that_cannot_be_traced_takes_the_general_route(on_a_new_machine, monkeypatch):
    def cumhaz(self, t):
        return self.d * self.xp.log1p(t**self.c) * self.xp.arcsin(1 + 0 * self.c) * 2 / np.pi

    monkeypatch.setattr(BurrLaw, "cumhaz", cumhaz)
    exact = stats.burr12(1.5, 2)
    found = left_out(lambda c: Burr.dist(c, 2))[0]
    np.testing.assert_allclose(found, np.where(EVENT, exact.logpdf(TIME), exact.logsf(TIME)), 1e-6)
    assert not on_a_new_machine()


@pytest.mark.slow(compile=False)
@pytest.mark.parametrize("ending", ["nbc", "nbi"])
def test_a_damaged_pass_is_compiled_again(ending, tmp_path):
    script = "from pymc_lmeasure._graph.elementwise import *; print(exp(np.ones(9000)).sum())"

    def run():
        own = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.run(
            [sys.executable, "-c", script], env=own, capture_output=True, text=True
        )

    run()
    [path] = tmp_path.rglob(f"*.{ending}")
    path.write_bytes(path.read_bytes()[:40])
    assert float(run().stdout) == pytest.approx(9000 * np.e) and path.stat().st_size > 40
