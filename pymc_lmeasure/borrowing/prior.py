"""The power prior as one line in a model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.util import check_dist_not_registered
from pytensor.graph.basic import Variable

from pymc_lmeasure._graph import Batched, evaluate
from pymc_lmeasure._messages import as_names, naming, quoted, warn
from pymc_lmeasure.borrowing.normalizer import LogConstant, estimate
from pymc_lmeasure.borrowing.record import (
    FIXED,
    FORMAT_VERSION,
    JOINT,
    NORMALIZED,
    check_a0,
)
from pymc_lmeasure.data.columns import read_column
from pymc_lmeasure.data.outcomes import NO_EVENTS, Outcome, read_outcome
from pymc_lmeasure.distributions.as_law import is_distribution, lean_logp, static_shape
from pymc_lmeasure.distributions.random_variable import base_law, checked, is_random
from pymc_lmeasure.distributions.time_to_event import outcome_for
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.laws.custom import custom_parts
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.laws.likelihood import Censoring, log_likelihood
from pymc_lmeasure.laws.stepwise import by_subject
from pymc_lmeasure.moments.likelihood import fast_log_likelihood, has_likelihood_pass
from pymc_lmeasure.reading.model_graph import (
    POWER_A0,
    POWER_LOGLIK,
    POWER_NORM,
    POWER_SETTINGS,
    ModelGraph,
    unknown_potentials,
)
from pymc_lmeasure.reading.observed import check_sharing
from pymc_lmeasure.refit.density import Density
from pymc_lmeasure.refit.terms import behind, histories, improper


class PowerPrior:
    """Borrow from a historical study: its likelihood, raised to ``a0``, joins the prior.

    Call it once for each study; random weights are normalized jointly. Parameters that only
    one study uses are not borrowed. Historical rows never count as data in L, CPO or ``az.loo``.

    Parameters
    ----------
    name : str
        Name of the study. The fit gains variables that start with ``{name}_power``.
    dist : TensorVariable, optional
        Distribution of the historical rows, made with ``.dist()`` from the model's variables.
    a0 : float, array-like or random variable
        From 0 (ignore the history) to 1 (pool it). An array gives each row, or with
        ``subject`` each subject, a fixed weight.
    observed, time, event, left, right, entry, subject : array-like, optional
        The historical outcome, as for :class:`TimeToEvent`.
    log_likelihood : TensorVariable, optional
        The historical log-likelihood, by row or summed, in place of ``dist`` and the outcome.
    normalized : bool, default True
        Divide by C(a0), the integral over the parameters, if ``a0`` is random. False gives the
        joint prior of the early papers, which depends on the unit of the data.
    prior_potentials : list of str, optional
        Potentials that are part of the initial prior and so of C(a0). Add them first.

    Attributes
    ----------
    log_constant_error : float or None
        Estimated Monte Carlo error of log C, where it is largest. None if C is not needed.
    routes : dict
        How many of the samples behind C came by each route.

    Examples
    --------
    >>> with pm.Model():
    ...     p = pm.Beta("p", 1, 1)
    ...     _ = pm.Binomial("responders", 40, p, observed=14)
    ...     a0 = pm.Beta("a0", 1, 1)
    ...     prior = lm.PowerPrior("earlier", pm.Binomial.dist(100, p), a0=a0, observed=30)
    >>> round(float(prior.log_constant(1.0)), 1)  # log(1 / 101)
    -4.6
    """

    def __init__(
        self,
        name: str,
        dist: Variable | None = None,
        *,
        a0: Any,
        observed: Any = None,
        time: Any = None,
        event: Any = None,
        left: Any = None,
        right: Any = None,
        entry: Any = None,
        subject: Any = None,
        log_likelihood: Variable | None = None,
        normalized: bool = True,
        prior_potentials: Sequence[str] | None = None,
    ) -> None:
        keywords = {"observed": observed, "time": time, "event": event, "left": left}
        keywords |= {"right": right, "entry": entry, "subject": subject}
        keywords = {key: value for key, value in keywords.items() if value is not None}
        context = pm.modelcontext(None)
        model, earlier = context.root, histories(context.root)
        with naming(name, "PowerPrior"):
            if context.name_for(name) in model.named_vars:
                raise ValueError("the model already has a variable of this name.")
            terms, term_of_row, by_pass, custom_hazard = _read_history(
                name, dist, keywords, log_likelihood
            )
            is_by_row = not is_random(a0) and np.ndim(evaluate(a0)) > 0
            by_pass = None if is_by_row else by_pass
            a0, total, rows = _weigh(a0, terms, term_of_row)
            check_sharing(model, total, name)
            kind = FIXED if not is_random(a0) else NORMALIZED if normalized else JOINT
            if kind != FIXED:
                _check_random_weight(model, a0, total)
            kinds = {kind, *(evaluate(model[study + POWER_SETTINGS])[1] for study in earlier)}
            if {NORMALIZED, JOINT} <= kinds:
                raise ValueError("give every study with a random a0 the same normalized=.")
            self._constant: LogConstant | None = None
            if NORMALIZED in kinds:
                logs = [
                    *(log for _, log in earlier.values()),
                    total if by_pass is None else by_pass,
                ]
                self._constant = _normalizer(model, logs, prior_potentials)
        self.name = name
        self.log_constant_error = self._constant.error if self._constant else None
        self.routes = self._constant.routes if self._constant else {}
        self._warn(kind)

        pm.Data(name + POWER_SETTINGS, np.array([FORMAT_VERSION, kind, rows], dtype=float))
        if custom_hazard is not None:  # to check its quadrature; a copied model keeps the sum's tag
            total.tag.custom_hazard = total, *custom_hazard
        record = pm.Deterministic if isinstance(a0, Variable) else pm.Data
        weight, total = record(name + POWER_A0, a0), pm.Deterministic(name + POWER_LOGLIK, total)
        if by_pass is not None:  # for our own refits; PyMC's samplers compile the plain graph
            total.tag.by_pass = total, by_pass
        if dist is not None and not is_by_row:  # so that a simulated trial can draw it anew
            total.tag.rows = total, dist, keywords
        pm.Potential(name, pt.where(weight > 0, weight * total, 0.0))
        if self._constant:
            # C is a function of all the weights together, so undo the earlier studies' own.
            undone = sum(p for p in model.potentials if p.name.endswith(POWER_NORM))
            weights = [*(x for x, _ in earlier.values()), weight]
            norm = pm.Potential(name + POWER_NORM, -self._constant.expression(weights) - undone)
            norm.tag.error, norm.tag.covers = self._constant.error, set(as_names(prior_potentials))

    def log_constant(self, *a0: Any) -> np.ndarray:
        """log C of a normalized prior.

        Parameters
        ----------
        *a0 : float or array-like
            One argument for each study in the model so far, in the order they were added.
        """
        if self._constant is None:
            raise ValueError("log C is only computed for a random, normalized a0.")
        count = self._constant.log_likelihoods.shape[1]
        if len(a0) != count:
            raise ValueError(f"C is a function of {count} weights, one argument for each study.")
        return self._constant(np.stack(np.broadcast_arrays(*map(check_a0, a0)), axis=-1))

    def __repr__(self) -> str:
        error = self.log_constant_error
        return f"PowerPrior({self.name!r}{'' if error is None else f', log C within {error:.2g}'})"

    def _warn(self, kind: int) -> None:
        if kind == JOINT:
            warn(
                f"the joint power prior {self.name!r} depends on the unit of the data and on "
                "constants in the likelihood, and mostly drags a0 towards 0. Use normalized=True "
                "unless you are reproducing a paper."
            )
        if (self.log_constant_error or 0) > 0.2:
            warn(
                f"log C of {self.name!r} is uncertain by {self.log_constant_error:.2g}, which "
                "distorts the posterior of a0. Use less vague initial priors, integrate random "
                "effects out, or fix a0 and use lm.power_curve."
            )


class _History(NamedTuple):
    terms: Variable  # of the log-likelihood
    term_of_row: np.ndarray | None
    by_pass: Variable | None = None  # their sum, by a compiled pass
    custom_hazard: tuple[Law, Outcome] | None = None


def _read_history(name: str, dist: Any, keywords: dict[str, Any], given: Any) -> _History:
    if given is not None:
        if dist is not None or keywords:
            raise TypeError("give either log_likelihood=, or dist with the outcome.")
        terms = as_float(given)
        size = int(np.prod(static_shape(terms)))
        if not size:
            raise ValueError("log_likelihood is empty. Check the filter that selected the rows.")
        return _History(terms.ravel(), np.arange(size) if terms.ndim else None)
    if not is_distribution(dist):
        raise TypeError("dist must come from .dist(), as in pm.Bernoulli.dist(logit_p=...).")
    check_dist_not_registered(dist)
    if list(keywords) == ["observed"] and not hasattr(dist.owner.op, "law"):
        raw = np.asarray(evaluate(keywords["observed"]))
        values = read_outcome(observed=raw.ravel()).left.reshape(raw.shape)
        if "int" in dist.dtype and (values != np.round(values)).any():
            raise ValueError("the distribution is discrete, but observed holds fractions.")
        shape = static_shape(dist)
        if len(shape) > raw.ndim or any(
            a not in (1, b) for a, b in zip(shape[::-1], raw.shape[::-1])
        ):
            raise ValueError(f"the distribution has shape {shape} but the outcome {raw.shape}.")
        terms = lean_logp(dist, pt.constant(values.astype(dist.dtype))).ravel()
        return _History(terms, np.arange(static_shape(terms)[0]))
    law = base_law(dist, "a censored history")
    outcome, subjects = outcome_for(law, dist, **keywords)
    law = by_subject(law, subjects)
    entry = None if outcome.entry is None else as_float(outcome.entry)
    bounds = as_float(outcome.left), as_float(outcome.right), entry
    if outcome.right_censored.all():
        warn(f"in the history {name!r}, {NO_EVENTS}")
    kinds = Censoring.of(outcome)
    terms, by_pass = checked(law, log_likelihood(law, *bounds, kinds)), None
    if has_likelihood_pass(law, kinds):
        by_pass = fast_log_likelihood(law, *bounds, kinds, summed=True)
    term_of_row = getattr(law, "codes", np.arange(len(outcome)))
    return _History(terms, term_of_row, by_pass, (law, outcome) if custom_parts(law) else None)


def _weigh(a0: Any, terms: Variable, term_of_row: np.ndarray | None) -> tuple[Any, Variable, float]:
    """One weight, the log-likelihood that it multiplies, and the rows that this is worth."""
    rows = np.nan if term_of_row is None else len(term_of_row)
    if is_random(a0):
        if static_shape(a0) != ():
            raise ValueError("a random a0 is one number per study, such as a0[0] of a vector.")
        return a0, terms.sum(), rows
    if np.ndim(evaluate(a0)) == 0:
        value = check_a0(evaluate(a0))
        return a0 if isinstance(a0, Variable) else value, terms.sum(), rows
    by_row = check_a0(read_column(evaluate(a0), "a0"))
    if term_of_row is None or len(by_row) != len(term_of_row):
        raise ValueError(
            f"a0 has {len(by_row)} weights. Give one number, or one per historical row."
        )
    by_term = np.bincount(term_of_row, by_row) / np.bincount(term_of_row)
    if not np.allclose(by_term[term_of_row], by_row):
        raise ValueError("rows that share a frailty must have the same a0.")
    return np.array(1.0), pt.where(by_term > 0, by_term * terms, 0.0).sum(), by_row.sum()


def _check_random_weight(model: pm.Model, a0: Variable, total: Variable) -> None:
    sources = behind(model, [a0])
    if shared := set(sources) & set(behind(model, [total])):
        raise ValueError(f"a0 and the history both depend on {quoted(x.name for x in shared)}.")
    if not sources:
        raise ValueError("a0 must be a variable of the model, as in pm.Beta('a0', 1, 1).")
    graph = ModelGraph(model)
    prior = Density(graph, sources, [])
    extremes = prior.constrain(np.random.default_rng(0).choice([-30.0, 30.0], (64, prior.size)))
    [values] = Batched([graph.inputs[n] for n in extremes], graph.detach([a0]))(*extremes.values())
    if ((values < 0) | (values > 1)).any():
        raise ValueError("the prior of a0 reaches outside 0 to 1. Use pm.Beta or pm.Uniform.")


def _normalizer(model: pm.Model, logs: list[Variable], declared: Any) -> LogConstant:
    names = as_names(declared)
    others = unknown_potentials(model, names)
    priors = [potential for potential in model.potentials if potential.name in names]
    variables = behind(model, [*logs, *priors])
    if flat := improper(variables):
        raise ValueError(
            f"the initial prior of {quoted(flat)} is improper, so C(a0) is infinite at 0. Give it "
            "a proper prior, or fix a0."
        )
    for potential in others if declared is None else ():
        is_data = hasattr(potential.tag, "partial_likelihood")
        if not is_data and set(behind(model, [potential])) & set(variables):
            warn(
                f"the Potential {potential.name!r} is left out of C(a0), as current data would "
                "be. If it is a prior, name it in prior_potentials=; if not, pass []."
            )
    return estimate(ModelGraph(model), logs, priors)
