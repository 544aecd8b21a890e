"""Distributions whose hazard is a smooth curve of any shape."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_lmeasure._graph import as_built, evaluate
from pymc_lmeasure._messages import check_choice
from pymc_lmeasure.data.columns import read_column
from pymc_lmeasure.data.times import latest
from pymc_lmeasure.distributions.as_law import static_shape
from pymc_lmeasure.distributions.random_variable import LawDistribution, check_fixed, is_random
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.laws.splines import ERRORS, LinkSpline, MSpline


def read_knots(knots: Any, from_zero: bool) -> tuple[float, ...]:
    if is_random(knots):
        raise ValueError("knots must be fixed numbers. lm.hazards.spline_knots picks them.")
    points = read_column(evaluate(knots), "knots")
    if len(points) < 2 or not (
        np.isfinite(points).all() and (points[1:] > latest(points[:-1])).all()
    ):
        raise ValueError(
            f"knots must be two or more finite, increasing times, apart by more "
            f"than rounding, not {points}."
        )
    if from_zero and points[0] != 0:
        raise ValueError(
            f"knots include the outer two, and the first must be 0, not {points[0]:g}. "
            "lm.hazards.spline_knots picks them from data."
        )
    if not from_zero and points[0] <= 0:
        raise ValueError(
            f"knots are times above 0, not {points}. For knots in log time, as flexsurv has them, "
            'pass np.exp(knots); or use lm.hazards.spline_knots(..., kind="royston_parmar").'
        )
    return tuple(points.tolist())


def _by_term(values: Any, name: str, count: int, knots: tuple[float, ...]) -> Variable:
    values = pt.atleast_1d(as_float(values))
    if (given := static_shape(values)[-1]) != count:
        raise ValueError(
            f"{len(knots)} knots, with the outer two, make {count} terms, but the last axis of "
            f"{name} has {given}."
        )
    return values


class MSplineHazard(LawDistribution):
    """Event times whose hazard is a weighted sum of cubic M-splines.

    Each M-spline integrates to 1, so the weights add up to the cumulative hazard at the last knot.
    After that the hazard stays constant.

    Parameters
    ----------
    weights : tensor_like
        ``len(knots) + 2`` of them on the last axis, none negative; see
        :func:`hazards.spline_weights`. Shape (rows, terms) gives each row its own, for effects
        that change with time. For constant ones, wrap it in :class:`ProportionalHazards`.
    knots : array-like
        Increasing times from 0, the outer two included; see :func:`hazards.spline_knots`.

    Examples
    --------
    >>> dist = lm.MSplineHazard.dist([0.5, 0.5, 0.5, 0.5], knots=[0, 2])  # a hazard of 1
    >>> round(float(pm.logp(dist, 3.0).eval()), 6)
    -3.0
    """

    @classmethod
    def dist(cls, weights: Any, knots: Any, **options: Any) -> Variable:
        points = read_knots(knots, from_zero=True)
        weights = _by_term(weights, "weights", len(points) + 2, points)
        check_fixed(weights, lambda x: x >= 0, "weights must not be negative")
        return cls.from_law(MSpline(as_built(weights, knots=knots), points), **options)


class RoystonParmar(LawDistribution):
    """Event times for which a link of survival is a natural cubic spline of log time.

    With two knots the three scales give the Weibull, the log-logistic and the log-normal.
    Coefficients under which survival would rise anywhere have no density, and chains that start
    at random can stick at that wall. :func:`hazards.spline_coefficients` avoids it.

    Parameters
    ----------
    coefficients : tensor_like
        ``len(knots)`` of them on the last axis: the intercept, the slope on log time, and one for
        each inner knot, as in flexsurv. Shape (rows, terms) gives each row its own, for effects
        that change with time.
    knots : array-like
        Increasing **times**, not log times, the outer two included; see
        :func:`hazards.spline_knots`.
    scale : {"hazard", "odds", "probit"}
        The link: the log cumulative hazard, or the logit or probit of having had the event.
    shift : tensor_like, default 0
        Each row's linear predictor, which is added on that scale.

    Examples
    --------
    >>> dist = lm.RoystonParmar.dist([0.0, 1.0], knots=[0.5, 4])  # a hazard of 1
    >>> round(float(pm.logp(dist, 3.0).eval()), 6)
    -3.0
    """

    @classmethod
    def dist(
        cls, coefficients: Any, knots: Any, scale: str = "hazard", shift: Any = 0.0, **options: Any
    ) -> Variable:
        check_choice("scale", scale, tuple(ERRORS))
        points = read_knots(knots, from_zero=False)
        coefficients = _by_term(coefficients, "coefficients", len(points), points)
        law = LinkSpline(
            as_built(coefficients, knots=knots), points, as_float(shift), ERRORS[scale]
        )
        if not is_random(coefficients) and not evaluate(law.conditions()[0]).all():
            raise ValueError("under these coefficients the spline falls somewhere. It must rise.")
        return cls.from_law(law, **options)
