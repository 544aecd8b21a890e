"""The power prior as one line in a model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Unpack

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_lmeasure._graph import as_built
from pymc_lmeasure._keywords import OutcomeRows, with_keywords
from pymc_lmeasure._messages import as_names, naming, quoted, warn
from pymc_lmeasure.borrowing.normalizer import LogConstant, estimate
from pymc_lmeasure.borrowing.propensity import PropensityWeights, origin_of
from pymc_lmeasure.borrowing.record import check_a0
from pymc_lmeasure.borrowing.study import read_study
from pymc_lmeasure.data.labels import check_aligned, in_order_of, labels_of
from pymc_lmeasure.distributions.random_variable import is_random
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.reading.dims_models import without_dims
from pymc_lmeasure.reading.laws_by_draw import LawsByDraw
from pymc_lmeasure.reading.model_graph import ModelGraph, free_ancestors
from pymc_lmeasure.reading.priors import advice_on_effects, improper
from pymc_lmeasure.terms.density import Density
from pymc_lmeasure.terms.history import (
    FIXED,
    JOINT,
    NORMALIZED,
    POWER_A0,
    POWER_LOGLIK,
    POWER_NORM,
    POWER_SETTINGS,
    REBUILD,
    History,
    HistoryMark,
    NormalizerMark,
    Probe,
    marked,
)
from pymc_lmeasure.terms.model import Terms
from pymc_lmeasure.terms.term import behind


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
    weights : array-like or PropensityWeights, optional
        A weight from 0 up for each row or subject, which a fixed or random ``a0`` multiplies. They
        are matched to the outcome by their labels, and taken as known.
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

    _weights_are_counts = False

    @with_keywords(OutcomeRows)
    def __init__(
        self,
        name: str,
        dist: Variable | None = None,
        *,
        a0: Any,
        weights: Any = None,
        log_likelihood: Variable | None = None,
        normalized: bool = True,
        prior_potentials: Sequence[str] | None = None,
        **rows: Unpack[OutcomeRows],
    ) -> None:
        keywords = {key: value for key, value in rows.items() if value is not None}
        context = pm.modelcontext(None)
        self.name, model = name, context.root
        self._constant: LogConstant | None = None
        with naming(name, "SurvivorCounts" if self._weights_are_counts else "PowerPrior"):
            if context.name_for(name) in model.named_vars:
                raise ValueError("the model already has a variable of this name.")
            weights = weights.weights if isinstance(weights, PropensityWeights) else weights
            index = next((x for x in map(labels_of, keywords.values()) if x is not None), None)
            weights = _by_label(weights, index)
            check_aligned(a0=a0, weights=weights, **keywords)
            a0, study = read_study(
                model, name, dist, keywords, log_likelihood, a0, weights, self._weights_are_counts
            )
            kind = FIXED if not is_random(a0) else NORMALIZED if normalized else JOINT
            kinds = {kind, *(x.owner.op.kind for x in marked(model, HistoryMark))}
            if {NORMALIZED, JOINT} <= kinds:
                raise ValueError("give every study with a random a0 the same normalized=.")
            with _tried(model, study.factor(kind, as_float(a0)), context.name_for(name)):
                plain = model if kinds == {FIXED} else without_dims(model)
                terms = Terms(ModelGraph(plain), as_names(prior_potentials))
                terms.check_sharing()
                if kind != FIXED:
                    _check_random_weight(terms.histories[-1])
                if NORMALIZED in kinds:
                    self._constant = _normalizer(terms, prior_potentials is None)
        self.log_constant_error = self._constant.error if self._constant else None
        self.routes = self._constant.routes if self._constant else {}
        self._warn(kind, model)

        # Not a view, which a copy of the model would take for the user's own variable.
        weight = (
            pm.Deterministic(name + POWER_A0, 1.0 * a0)
            if isinstance(a0, Variable)
            else pm.Data(name + POWER_A0, a0)
        )
        pm.Deterministic(name + POWER_LOGLIK, study.total)
        factor = pm.Potential(name, study.factor(kind, weight))
        # pm.Data takes no NaN. The fit gets them as they are then, from ``power_settings``.
        pm.Data(name + POWER_SETTINGS, np.nan_to_num(factor.owner.op.settings(factor.owner)))
        if self._constant:
            pm.Potential(name + POWER_NORM, _normalizing_factor(model, terms, self._constant))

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
        within = "" if error is None else f", log C within {error:.2g}"
        return f"{type(self).__name__}({self.name!r}{within})"

    def _warn(self, kind: int, model: pm.Model) -> None:
        if kind == JOINT:
            warn(
                f"the joint power prior {self.name!r} depends on the unit of the data and on "
                "constants in the likelihood, and mostly drags a0 towards 0. Use normalized=True "
                "unless you are reproducing a paper."
            )
        if (self.log_constant_error or 0) > 0.2:
            warn(
                f"log C of {self.name!r} is uncertain by {self.log_constant_error:.2g}, which "
                "distorts the posterior of a0. "
                + advice_on_effects(model, "Use less vague initial priors.")
                + " Or fix a0 and use lm.power_curve."
            )


def _by_label(weights: Any, index: Any) -> Any:
    """Weights in the order of the outcome's rows, where both have labels."""
    own = labels_of(weights)
    if own is None or index is None or not own.is_unique or own.equals(index):
        return weights
    if origin_of(weights) is None:
        return in_order_of(weights, "weights", index)
    if not index.isin(own).all():
        raise ValueError(
            "the history has rows whose labels the propensity weights lack. Take both from one "
            "data frame."
        )
    return weights.loc[index]


@contextmanager
def _tried(model: pm.Model, potential: Variable, name: str) -> Iterator[None]:
    """The model with one more Potential, of which a refusal leaves no trace."""
    potential.name = name
    model.potentials.append(potential)
    try:
        yield
    finally:
        model.potentials.pop()


def _check_random_weight(history: History) -> None:
    graph = history.graph
    sources = free_ancestors(graph.model, [history.a0])
    if shared := set(sources) & set(behind(graph.model, [history.pooled])):
        raise ValueError(f"a0 and the history both depend on {quoted(x.name for x in shared)}.")
    if not sources:
        raise ValueError("a0 must be a variable of the model, as in pm.Beta('a0', 1, 1).")
    prior = Density(graph, sources, [])
    extremes = prior.constrain(np.random.default_rng(0).choice([-30.0, 30.0], (64, prior.size)))
    [values] = LawsByDraw(graph, [], graph.detach([history.a0]))(extremes)[1]
    if ((values < 0) | (values > 1)).any():
        raise ValueError("the prior of a0 reaches outside 0 to 1. Use pm.Beta or pm.Uniform.")


def _normalizer(terms: Terms, warns: bool) -> LogConstant:
    variables = behind(terms.model, terms.pooled_prior)
    if flat := improper(variables):
        raise ValueError(
            f"the initial prior of {quoted(flat)} is improper, so C(a0) is infinite at 0. Give it "
            "a proper prior, or fix a0."
        )
    for term in terms.potentials if warns else ():
        if term.is_bare and set(behind(terms.model, [term])) & set(variables):
            warn(
                f"the Potential {term.name!r} is left out of C(a0), as current data would be. If "
                "it is a prior, name it in prior_potentials=; if not, pass []."
            )
    return estimate(terms)


def _normalizing_factor(model: pm.Model, terms: Terms, constant: LogConstant) -> Variable:
    """``terms`` may be of a plain copy of the model, so its variables go by name."""
    # C is a function of all the weights together, so undo the earlier studies' own.
    weights = [x.owner.inputs[1] for x in marked(model, HistoryMark)]
    factor = -constant.expression(weights) - sum(marked(model, NormalizerMark))
    plain, roots = terms.model, [y for x in terms.pooled_prior for y in x.parents]
    values = [plain.rvs_to_values[x] for x in plain.observed_RVs if x in set(ancestors(roots))]
    reached = set(ancestors([*roots, *values]))
    data, random = (
        {x.name: getattr(model[x.name], "values", model[x.name]) for x in group if x in reached}
        for group in (plain.data_vars, filter(is_random, [*plain.free_RVs, *plain.deterministics]))
    )
    factor = as_built(factor, REBUILD, **{"the history": list(data.values())})
    probe, mass = Probe.at(constant.point, terms.histories), (constant.log_mass, constant.error)
    mark = NormalizerMark(list(random), probe, {x.name for x in terms.initial}, mass)
    return mark(factor, *random.values())
