"""The same question gets the same answer, or a refusal that names the cause."""

from functools import cache

import numpy as np
import pytest

from tests.invariance.calls import CALLS, TAKE_NO_STUDY, Noisy, public_calls
from tests.invariance.study import PLAIN, VARIATIONS

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(Pareto k|predict so nearly|a Potential|is counted as)"
)
QUESTIONS = {next(name for name in CALLS if CALLS[name] is x): x for x in CALLS.values()}
TRIALS = "simulate_trials", "sample_size", "predictive_success"
REFUSED = {(x, "Response"): "Potential 't' may be prior or likelihood" for x in TRIALS}
REFUSED["borrowed_size", "Response"] = "as rows of observed variables"
# The model that the question needs cannot be written in that form.
UNWRITABLE = {
    *((x, "Bambi") for x in ("power_curve", "power_conflict", "power_weights", "borrowed_size")),
    *(
        (x, y)
        for x in ("posterior_frailty", "kendall_tau")
        for y in ("by arm", "pm.Censored", "Response", "Bambi")
    ),
}
# The quick run leaves out what needs a further fit or many refits.
LONG = (
    *TRIALS,
    "calibrate",
    "selection_rates",
    "posterior_frailty",
    "kendall_tau",
    "power_curve",
    "power_conflict",
    "power_weights",
    "borrowed_size",
)


def cases():
    rng = np.random.default_rng(0)
    for index, call in enumerate(QUESTIONS):
        quick = None if call in LONG or index % 3 else rng.choice(list(VARIATIONS))
        for variation in (x for x in VARIATIONS if (call, x) not in UNWRITABLE):
            marks = [
                pytest.mark.slow(compile=False),
                pytest.mark.xdist_group(f"invariance {len(call) % 2}"),
            ]
            yield pytest.param(call, variation, marks=[] if variation == quick else marks)


@cache
def plain_answer(call):
    return QUESTIONS[call](PLAIN)


def test_every_public_call_is_known_here():
    exempt = " ".join(TAKE_NO_STUDY.values()).split()
    assert sorted([*CALLS, *exempt]) == sorted(public_calls())


@pytest.mark.many
@pytest.mark.parametrize("call, variation", list(cases()))
def test_the_same_answer(call, variation):
    if (call, variation) in REFUSED:
        with pytest.raises(ValueError, match=REFUSED[call, variation]):
            QUESTIONS[call](VARIATIONS[variation])
        return
    found, expected = QUESTIONS[call](VARIATIONS[variation]), plain_answer(call)
    if not isinstance(found, Noisy):
        np.testing.assert_allclose(
            np.asarray(found, float), np.asarray(expected, float), 2e-5, 1e-7, equal_nan=False
        )
        return
    values, errors, plain, plain_errors = (np.asarray(x, float) for x in (*found, *expected))
    gaps = np.abs(values - plain) / (np.hypot(errors, plain_errors) + 1e-12)
    assert (gaps < 4).all(), (values, plain)
