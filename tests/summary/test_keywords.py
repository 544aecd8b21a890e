"""The keywords that many calls share."""

import inspect
import threading

import numpy as np
import pytest

import pymc_lmeasure as lm
from pymc_lmeasure.reading.laws_by_draw import LawsByDraw
from tests.helpers import exponential_fit, exponential_study

CALLS = {
    "compare": lambda model, fit, **x: lm.compare({"m": fit}, models={"m": model}, **x)["l"],
    "predict": lambda model, fit, **x: lm.predict(fit, "survival", model=model, times=1, **x),
}


@pytest.mark.parametrize("call", CALLS)
def test_cores_limit_the_threads_and_change_no_result(call, monkeypatch):
    pair, threads, evaluate = exponential_fit(*exponential_study()), set(), LawsByDraw.__call__
    monkeypatch.setattr(
        LawsByDraw, "__call__", lambda *x: threads.add(threading.get_ident()) or evaluate(*x)
    )
    alone = CALLS[call](*pair, cores=1)
    assert threads == {threading.get_ident()}
    np.testing.assert_array_equal(CALLS[call](*pair, cores=2), alone)
    assert len(threads) > 1
    with pytest.raises(ValueError, match="cores must be a whole number"):
        CALLS[call](*pair, cores=0)


def test_a_signature_shows_the_keywords_that_a_call_takes_and_no_others():
    assert inspect.signature(lm.calibrate).parameters["horizon"].default == "auto"
    assert "horizon" not in inspect.signature(lm.predict).parameters
    with pytest.raises(
        TypeError, match=r"predict\(\) got an unexpected keyword argument 'horizon'"
    ):
        CALLS["predict"](None, None, horizon=1)
