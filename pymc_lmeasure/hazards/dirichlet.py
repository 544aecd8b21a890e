"""The Dirichlet process as a prior for the distribution of censored times."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_lmeasure._graph import evaluate
from pymc_lmeasure._messages import is_number
from pymc_lmeasure.data.columns import read_column
from pymc_lmeasure.data.outcomes import read_outcome
from pymc_lmeasure.data.times import latest
from pymc_lmeasure.distributions.piecewise import read_cuts
from pymc_lmeasure.distributions.random_variable import inner_law, is_random
from pymc_lmeasure.hazards.piecewise import beta_process, check_positive
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.laws.likelihood import cumhaz_from_start


def dirichlet_process(
    name: str, cuts: Any, guess: Variable, confidence: Any, *, end: Any = None, dims: Any = None
) -> Variable:
    """Hazards under which the intervals' probabilities are Dirichlet, centered on a guess.

    This is the Dirichlet process exactly where every time is grouped: give the outcome as
    ``left=`` and ``right=``, each a cut, 0 or inf. Inside an interval the hazard is constant. The
    probabilities of failing in an interval, having reached it, are ``{name}_probability``.

    Parameters
    ----------
    name, cuts, guess, end, dims
        As for :func:`gamma_process`.
    confidence : tensor_like
        One number: how many subjects the guess is worth.

    Returns
    -------
    TensorVariable

    Examples
    --------
    >>> with pm.Model():
    ...     hazards = lm.hazards.dirichlet_process("h", [1, 2], pm.Exponential.dist(0.3), 4)
    ...     dist = lm.PiecewiseExponential.dist(hazards, [1, 2])
    ...     t = lm.TimeToEvent("t", dist, left=[0, 1, 0, 2], right=[1, 2, 2, np.inf])
    """
    if (confidence := check_positive(confidence, "confidence")).ndim:
        raise ValueError("confidence must be one number. For one per interval, use beta_process.")
    starts = as_float([0.0, *read_cuts(cuts)])
    # By stick-breaking it is a beta process whose imagined subjects fail as the guess says.
    at_risk = confidence * pt.exp(-cumhaz_from_start(_read_guess(guess), starts))
    return beta_process(name, cuts, guess, at_risk, end=end, dims=dims)


def dirichlet_survival(
    times: Any, guess: Variable, confidence: float, *, time: Any, event: Any
) -> np.ndarray:
    """The exact posterior mean of the survival function under a Dirichlet process.

    It moves from the Kaplan-Meier curve to the guess as the confidence grows. For intervals, or
    for left- and interval-censored times, use :func:`dirichlet_process`.

    Parameters
    ----------
    times : array-like
        Where to give P(T > t).
    guess : TensorVariable
        The prior mean: a distribution made with ``.dist()``, with fixed parameters.
    confidence : float
        How many subjects the guess is worth.
    time, event : array-like
        The outcome, as for :class:`~pymc_lmeasure.TimeToEvent`.

    Returns
    -------
    numpy.ndarray
        One value for each time.

    References
    ----------
    Ibrahim, Chen and Sinha (2001), Bayesian Survival Analysis, section 3.7.2.

    Examples
    --------
    >>> outcome = {"time": [0.8, 1, 2.7, 3.1, 5.4, 7, 9.2, 12.1], "event": [1, 0, 0, 1, 1, 0, 1, 0]}
    >>> lm.hazards.dirichlet_survival([1, 7], pm.Exponential.dist(0.12), 4, **outcome).round(3)
    array([0.879, 0.49 ])
    """
    if not (is_number(confidence) and confidence > 0):
        raise ValueError(f"confidence must be one positive number, not {confidence!r}.")
    law, times = _read_guess(guess), read_column(np.atleast_1d(times), "times")
    if any(map(is_random, law.parameters)):
        raise ValueError("guess must have fixed parameters. For priors, use dirichlet_process.")
    if not (np.isfinite(times) & (times >= 0)).all():
        raise ValueError(f"times must be finite and not negative, not {times}.")
    outcome = read_outcome(time=time, event=event).on_positive_times().with_ties()
    seen = np.sort(outcome.left)

    def log_beyond(t: np.ndarray) -> np.ndarray:
        """Of the subjects, real and imagined, who are followed past each time."""
        imagined = np.log(confidence) - evaluate(cumhaz_from_start(law, as_float(t)))
        with np.errstate(divide="ignore"):
            return np.logaddexp(
                imagined, np.log(len(seen) - np.searchsorted(seen, latest(t), "right"))
            )

    # The censored pass their weight on to those beyond them, which leaves out deaths that tie.
    lost_at, lost = np.unique(outcome.left[outcome.right_censored], return_counts=True)
    if not np.isfinite(heirs := log_beyond(lost_at)).all():
        raise ValueError("the guess gives no chance of outlasting the last censored time.")
    gains = np.r_[0.0, np.logaddexp(0, np.log(lost) - heirs).cumsum()]
    logs = log_beyond(times) + gains[np.searchsorted(lost_at, latest(times), "right")]
    return np.exp(logs) / (confidence + len(seen))


def _read_guess(guess: Variable) -> Law:
    law = inner_law(guess, "the guess")
    if guess.ndim or law.positive is False:
        raise ValueError(
            "guess must be one distribution of positive times, with scalar parameters."
        )
    return law
