"""Fit models by the refit engine where that passes its checks, and else by NUTS."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_lmeasure._compat import ANY_MODEL, Fit, get_group, make_fit, set_group
from pymc_lmeasure._graph.batching import untraced
from pymc_lmeasure._messages import check_choice, check_count, gathered, naming, warn
from pymc_lmeasure._threads import available_cores, in_threads
from pymc_lmeasure.fitting.chains import CHAINS, SEVERAL_MODES, Chains, Declined, draw_chains
from pymc_lmeasure.reading.bambi_fits import pymc_model_of
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.reading.posterior import ROUTE, Posterior, check_density, sampling_doubts
from pymc_lmeasure.summary.predictive import seed_from
from pymc_lmeasure.terms.density import Density
from pymc_lmeasure.terms.model import Terms
from pymc_lmeasure.terms.term import log_densities

_FORMAT = 1
_TARGET_ACCEPT = 0.9  # what comes to NUTS is awkward


def fit(models: Any, *, draws: int = 4000, method: str = "auto", random_seed: Any = 0) -> Any:
    """Posterior draws as ``pm.sample`` gives them, for most small models without compiling.

    The fast route is importance sampling, in four chains that share nothing. It is taken only if
    its Pareto k, the chains' agreement and a search of the tails allow.

    Parameters
    ----------
    models : Model or dict of Model
        Any models, such as those of :func:`standard_models`.
    draws : int
        In all, divided among four chains and rounded up.
    method : {"auto", "importance", "nuts"}
        "importance" raises where "auto" would take NUTS.
    random_seed : int, Generator or None
        A model gets the same draws alone as in a dict.

    Returns
    -------
    InferenceData or DataTree, or a dict of them
        ``fit.sample_stats.attrs`` has ``fit_route``, "importance" or "nuts", and ``fit_reason``,
        which says why NUTS was taken.

    Examples
    --------
    >>> lung = lm.datasets.load("veteran")
    >>> models = lm.standard_models(lung, time="time", event="status", families=["weibull"])
    >>> lm.fit(models)["weibull"].sample_stats.attrs["fit_route"]
    'importance'
    """
    check_choice("method", method, ("auto", "importance", "nuts"))
    length = -(-check_count("draws", draws, least=4 * CHAINS, most=10**7) // CHAINS)
    if isinstance(models, list | tuple) or (isinstance(models, Mapping) and not models):
        raise TypeError("pass one model, or a dict of them by name, such as {'weibull': model}.")
    named, seed = models if isinstance(models, Mapping) else {None: models}, seed_from(random_seed)
    jobs = [_Job(name, model, length, seed) for name, model in named.items()]
    # Graphs are built on this thread, one after another, while others sample.
    ready = jobs if method == "nuts" else (job.prepared() for job in jobs)
    for _ in in_threads(_Job.sample, ready, available_cores() if len(jobs) > 1 else 1, len(jobs)):
        pass
    with gathered():
        fits = {job.name: job.result(method) for job in jobs}
    return fits if isinstance(models, Mapping) else fits[None]


@dataclass
class _Job:
    name: Any
    given: Any
    length: int
    seed: int
    reason: str = "it was asked for"  # why NUTS
    density: Density | None = None
    chains: Chains | None = None

    def __post_init__(self) -> None:
        with naming(self.name):
            if hasattr(self.given, "build") and not self.given.built:  # Bambi's
                self.given.build()
            self.model = pymc_model_of(self.given)
            if not self.model.free_RVs:
                raise ValueError("it has no free variables, so there is nothing to fit.")
        self.graph = ModelGraph(self.model)

    def prepared(self) -> _Job:
        try:
            if not isinstance(self.given, ANY_MODEL):
                raise Declined("Bambi converts the draws of its own sampler")
            with untraced():
                terms = log_densities(Terms(self.graph).all)
                density = Density(self.graph, self.model.free_RVs, terms).prepare()
                self.density, self.start = density, density.initial_point()
        except (ValueError, NotImplementedError) as error:
            self.reason = str(error).split(". ")[0]
        return self

    def sample(self) -> None:
        if self.density is not None:
            try:
                self.chains = draw_chains(self.density, self.start, self.length, self.seed)
            except (Declined, np.linalg.LinAlgError) as error:
                self.reason = str(error)

    def result(self, method: str) -> Fit:
        with naming(self.name):
            if self.density is not None and self.chains is not None:
                try:
                    return self._recorded(self._from_chains(self.density, self.chains), None)
                except Declined as error:
                    self.reason = str(error)
            if method == "importance":
                raise ValueError(f'the fast route failed: {self.reason}. Use method="auto".')
            found = self._by_nuts()
        if self.reason == SEVERAL_MODES:
            warn(
                f"{SEVERAL_MODES}, between which NUTS may not cross, so their shares are doubtful. "
                "Order a mixture's components, or rule a mode out by the prior.",
                self.name,
            )
        for doubt in sampling_doubts(found, [rv.name for rv in self.model.free_RVs]):
            warn(doubt, self.name)
        return self._recorded(found, self.reason)

    @untraced()
    def _from_chains(self, density: Density, chains: Chains) -> Fit:
        draws = density.constrain(chains.points.reshape(-1, density.size))
        posterior, model = Posterior(self.graph, draws, (CHAINS, self.length)), self.model
        derived = self.graph.detach(model.deterministics)
        values = dict(draws)
        for x, found in zip(model.deterministics, posterior.evaluate(derived) if derived else ()):
            values[x.name] = np.broadcast_to(found, (posterior.n_draws, *found.shape[1:]))
        labelled = pm.to_inference_data(prior=values, model=model)  # as one long chain
        groups = {x: get_group(labelled, x) for x in ("prior", "observed_data", "constant_data")}
        flat, places = groups.pop("prior"), {"chain": range(CHAINS), "draw": range(self.length)}
        assert flat is not None
        by_chain = {
            name: (x.dims, x.to_numpy().reshape(CHAINS, self.length, *x.shape[2:]).copy())
            for name, x in flat.items()
        }
        statistics = {"lp": chains.log_density, "diverging": np.zeros(posterior.shape, bool)}
        result = make_fit(
            posterior=xr.Dataset(by_chain, dict(flat.coords) | places, flat.attrs),
            sample_stats=xr.Dataset(
                {name: (tuple(places), x) for name, x in statistics.items()},
                places,
                {ROUTE: "importance", "fit_pareto_k": float(chains.pareto_k)},
            ),
            **{name: x for name, x in groups.items() if x},
        )
        try:
            check_density(result, posterior)
        except ValueError:
            raise Declined("the density as read here differs from the model's logp") from None
        return result

    def _by_nuts(self) -> Fit:
        options: dict[str, Any] = {"draws": self.length, "chains": CHAINS, "progressbar": False}
        options |= {"random_seed": self.seed % 2**31, "target_accept": _TARGET_ACCEPT}
        if not isinstance(self.given, ANY_MODEL):
            return self.given.fit(**options)
        if not self.model.continuous_value_vars:
            del options["target_accept"]
        sampler = "pymc" if self.model.discrete_value_vars else "nutpie"
        return pm.sample(model=self.given, nuts_sampler=sampler, **options)

    def _recorded(self, result: Fit, reason: str | None) -> Fit:
        record = {ROUTE: "nuts" if reason else "importance", "fit_reason": reason or ""}
        statistics = get_group(result, "sample_stats") or xr.Dataset()
        set_group(result, "sample_stats", statistics.assign_attrs(record, fit_format=_FORMAT))
        return result
