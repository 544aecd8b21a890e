"""All the history in a model, whatever prior holds it, and the posterior without it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_lmeasure._graph import Batched
from pymc_lmeasure._messages import warn
from pymc_lmeasure.reading.model_graph import free_ancestors
from pymc_lmeasure.reading.posterior import Posterior
from pymc_lmeasure.reading.prior_marks import marked_priors
from pymc_lmeasure.refit.engine import Engine
from pymc_lmeasure.refit.result import Refit
from pymc_lmeasure.terms.density import Data, Density
from pymc_lmeasure.terms.model import Terms
from pymc_lmeasure.terms.term import behind

_TRIED = 6  # draws at which to see what depends on what


class HistorySources:
    """Power priors, and the priors of ``marks``. ``others`` names priors that the user wrote."""

    def __init__(self, posterior: Posterior, terms: Terms, others: Sequence[str] = ()) -> None:
        self.posterior, self.terms, model = posterior, terms, terms.model
        if unknown := set(others) - {rv.name for rv in model.free_RVs}:
            raise ValueError(f"history names {sorted(unknown)}, which is no free variable.")
        marks = marked_priors(model)
        users = [y for x in (*terms.data, *terms.prior) for y in x.parents]
        self.current = _behind_cut(model, users, [*marks, *others])
        self.marks = {
            x.name: marks.get(x.name) for x in self.current if x.name in (*marks, *others)
        }
        if not (self.marks or terms.histories):
            raise ValueError(
                "it holds no history: no PowerPrior, MixturePrior or CommensuratePrior."
            )

    def without_history(self, data: Sequence[Variable], inputs: Sequence[Variable] = ()) -> Density:
        """Each prior that holds history is its vague part, or else flat. ``data`` are detached."""
        graph, factors = self.posterior.graph, [*data, *(x.log_density for x in self.terms.prior)]
        for name, mark in self.marks.items():
            if mark is not None and (vague := getattr(mark.owner.op, "vague", None)):
                factors += graph.detach([pm.logp(vague.dist(), graph.inputs[name])])
        return Density(graph, self.current, factors, inputs, flat=self.marks)

    def solve(
        self,
        density: Density,
        data: Data,
        seeds: list[tuple[int, ...]],
        ess: int,
        method: str = "auto",
    ) -> list[Refit]:
        fitted = density.unconstrain({n: self.posterior.values(n) for n in density.names})
        found = Engine(density).solve(np.median(fitted, axis=0), data, seeds, ess, method)
        if None in found:
            raise ValueError("it could not be sampled with no history. Use proper initial priors.")
        if any(x.doubtful for x in found if x):
            warn(
                "NUTS diverged or mixed poorly, so the result is unreliable.", self.terms.model.name
            )
        return [x for x in found if x]

    def effects(self, outputs: Sequence[Variable]) -> dict[tuple[str, int], list[np.ndarray]]:
        """By element of the current variables: which values of each detached output it moves."""
        graph, at = self.posterior.graph, self.posterior.spread_out(_TRIED)
        names = graph.used_by(outputs)
        function = Batched([graph.inputs[name] for name in names], list(outputs))
        draws = {name: self.posterior.values(name)[at] for name in names}
        before, found = function(*draws.values()), {}
        for name in (x.name for x in self.current if x.name in names):
            for i in range(draws[name][0].size):
                moved = draws[name].reshape(len(at), -1).copy()
                moved[:, i] = np.roll(moved[:, i], 1)
                with np.errstate(all="ignore"):
                    after = function(*(draws | {name: moved.reshape(draws[name].shape)}).values())
                found[name, i] = [
                    ~np.isclose(x, y, 1e-10, 0).all(axis=0) for x, y in zip(before, after)
                ]
        return found

    @cached_property
    def informed(self) -> set[tuple[str, int]]:
        """The elements of the current variables that some history is about."""
        graph, model = self.posterior.graph, self.terms.model
        total = pt.add(*(x.log_likelihood for x in self.terms.histories), 0.0)
        moved = self.effects([total]) if self.terms.histories else {}
        found = {key for key, [is_moved] in moved.items() if is_moved}
        # A hyperparameter of the history's own passes it on to the current study's.
        past = behind(model, [x.pooled for x in self.terms.histories])
        above = set(free_ancestors(model, [x for rv in past for x in rv.owner.inputs]))
        above |= {x for x in past if x.name in {name for name, _ in found}}
        for rv in self.current:
            is_tied = rv not in past and above & set(free_ancestors(model, rv.owner.inputs))
            if rv.name in self.marks or is_tied:
                found |= {
                    (rv.name, i) for i in range(int(np.prod(graph.inputs[rv.name].type.shape)))
                }
        return found


def _behind_cut(model: pm.Model, users: Sequence[Variable], cut: Sequence[str]) -> list[Variable]:
    """The free variables behind some expressions, but for those behind the priors of ``cut``."""
    reached = set(ancestors(users, blockers=[*model.observed_RVs, *(model[x] for x in cut)]))
    return [rv for rv in model.free_RVs if rv in reached]
