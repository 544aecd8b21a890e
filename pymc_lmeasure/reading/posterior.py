"""Pair a fit with its model, and check that the two belong together."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_lmeasure._compat import Fit, added_constant_data, get_group, is_fit, r_hat
from pymc_lmeasure._graph import Batched, Program, evaluate, stabilize
from pymc_lmeasure._graph.batching import untraced
from pymc_lmeasure._messages import quoted
from pymc_lmeasure.data.labels import with_labels_as_in
from pymc_lmeasure.reading.bambi_fits import as_sampled, pymc_model_of
from pymc_lmeasure.reading.model_graph import ModelGraph

_NUTS, _OTHER_STEPS = {"tree_depth", "depth"}, {"accept", "accepted", "nstep_in", "scaling"}
ROUTE = "fit_route"  # of the sample_stats that lm.fit makes
_SAME_MODEL = "Pass the model that produced this fit"


@dataclass(frozen=True, eq=False)
class Posterior:
    """Draws of the graph's inputs, with chains laid end to end."""

    graph: ModelGraph
    draws: dict[str, np.ndarray]
    shape: tuple[int, int]

    @property
    def n_draws(self) -> int:
        return self.shape[0] * self.shape[1]

    def spread_out(self, count: int) -> np.ndarray:
        """Positions of a few draws from all over the chains."""
        return np.unique(np.linspace(0, self.n_draws - 1, count).astype(int))

    def evaluate(self, outputs: list[Any], draws: Any = slice(None)) -> list[np.ndarray]:
        """Detached expressions at some of the draws."""
        names = self.graph.used_by(outputs)
        function = Batched([self.graph.inputs[name] for name in names], outputs)
        return function(*(self.values(name)[draws] for name in names))

    def values(self, name: str) -> np.ndarray:
        if name not in self.draws:
            raise ValueError(
                f"the fit holds no draws of {name!r}. {_SAME_MODEL}, and keep all of its free "
                "variables when sampling."
            )
        return self.draws[name]


def resolve_model(model: Any) -> pm.Model | None:
    """The given model, or that of the enclosing ``with`` block."""
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    return None if model is None else pymc_model_of(model)


def require_model(model: Any, caller: str) -> pm.Model:
    resolved = resolve_model(model)
    if resolved is None:
        raise ValueError(f"{caller} needs the model: pass model=, or call it in `with model:`.")
    return resolved


def posterior_group(idata: Fit) -> xr.Dataset:
    posterior = get_group(idata, "posterior")
    if posterior is None or not {"chain", "draw"} <= set(posterior.dims):
        raise ValueError("the fit has no posterior with chain and draw dimensions. Sample first.")
    return posterior


def stacked(variable: xr.DataArray, dims: Any = ()) -> np.ndarray:
    """``dims`` are the model's, which a fit may hold in another order."""
    known = dims if set(dims or ()) == set(variable.dims) - {"chain", "draw"} else None
    values = variable.transpose("chain", "draw", *(known or [...])).to_numpy()
    return values.reshape(-1, *values.shape[2:])


def read_posterior(idata: Fit, model: pm.Model, is_checked: bool = False) -> Posterior:
    """``is_checked`` says that this very pair has just been read, and matched."""
    group = as_sampled(with_labels_as_in(posterior_group(idata), model.coords), model)
    missing = {rv for rv in model.free_RVs if rv.name not in group}
    stand_ins = [
        d.name for d in model.deterministics if d.name in group and missing & set(ancestors([d]))
    ]
    graph, draws = ModelGraph(model, stand_ins, list(get_group(idata, "observed_data") or ())), {}
    for name, holder in graph.inputs.items():
        if name not in group:
            continue
        values = stacked(group[name], model.named_vars_to_dims.get(name))
        draws[name] = values = values.astype(holder.dtype, copy=False)
        if values.shape[1:] != holder.type.shape:
            raise ValueError(
                f"{name!r} has shape {holder.type.shape} in the model but {values.shape[1:]} in "
                f"the fit. {_SAME_MODEL}."
            )
        if not np.isfinite(values).all():
            raise ValueError(f"some draws of {name!r} are NaN or infinite. Sample again.")
    posterior = Posterior(graph, draws, (group.sizes["chain"], group.sizes["draw"]))
    _check_data(idata, model)
    if not (missing or is_checked):
        check_density(idata, posterior)
    return posterior


def fingerprint(idata: Fit, names: list[str]) -> str | None:
    """A digest of the draws, which tells whether they changed; None if some are gone."""
    group = get_group(idata, "posterior")
    if group is None or not set(names) <= set(group.data_vars):
        return None
    digest = hashlib.sha256()
    for name in names:
        digest.update(np.ascontiguousarray(group[name].to_numpy(), dtype="<f4").tobytes())
    return digest.hexdigest()


def sampling_doubts(idata: Fit, names: list[str]) -> list[str]:
    doubts = []
    statistics = get_group(idata, "sample_stats")
    if statistics is not None and "diverging" in statistics:
        share = float(statistics["diverging"].mean())
        if share > 0.01:
            doubts.append(
                f"{share:.1%} of the draws are divergences, so the posterior may be biased. "
                "Raise target_accept or reparameterize, and sample again."
            )
    group = get_group(idata, "posterior")
    if group is None or group.sizes.get("chain", 0) < 2 or group.sizes["draw"] < 4:
        return doubts
    worst = {}
    for name in (name for name in names if name in group):  # Bambi drops some that it sampled
        values = group[name].transpose("chain", "draw", ...).to_numpy()
        values = values.reshape(*values.shape[:2], -1).astype(float)
        # Rank-normalizing thousands of frailties is slow, so screen by the chains' means first.
        moving = np.flatnonzero(np.ptp(values, axis=(0, 1)) > 0)
        apart = values.mean(axis=1).var(axis=0)[moving] / values.var(axis=(0, 1))[moving]
        suspects = moving[np.argsort(-apart)[:10]]
        worst[name] = max((r_hat(values[..., i]) for i in suspects), default=1.0)
    if bad := [name for name, value in worst.items() if value > 1.05]:
        doubts.append(
            f"R-hat reaches {max(worst[name] for name in bad):.2f} for {quoted(bad)}, so the "
            "chains disagree. Run them longer or reparameterize."
        )
    return doubts


def _check_data(idata: Fit, model: pm.Model) -> None:
    current = {
        "observed_data": {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs},
        "constant_data": {x.name: x for x in model.data_vars} | added_constant_data(model),
    }
    for group_name, variables in current.items():
        group = get_group(idata, group_name) or {}
        for name in set(variables) & set(group):
            # Results take the labels of observed_data, so those must stay in the model's order.
            coords = model.coords if group_name == "constant_data" else group.indexes  # type: ignore[union-attr]
            then = with_labels_as_in(group[name], coords).to_numpy().ravel()
            now = np.ravel(evaluate(variables[name]))
            if now.size != then.size or not np.allclose(now, then, 1e-6, 0, equal_nan=True):
                raise ValueError(
                    f"the data {name!r} differ between the model and the fit. {_SAME_MODEL}; "
                    "after pm.set_data, set the original data back; and do not sort the fit's rows."
                )


@untraced()
def check_density(idata: Fit, posterior: Posterior) -> None:
    """Compare the model's log density with the one that the sampler recorded."""
    statistics, model = get_group(idata, "sample_stats"), posterior.graph.model
    if statistics is None or model.discrete_value_vars or "diverging" not in statistics:
        return
    # Other step methods record the density of a proposal, or that before a later step.
    is_nuts = not _NUTS.isdisjoint(statistics) and _OTHER_STEPS.isdisjoint(statistics)
    if not (is_nuts or statistics.attrs.get(ROUTE) == "importance"):
        return
    recorded = statistics.get("lp", statistics.get("logp"))
    if recorded is None or recorded.shape != posterior.shape:
        return
    if not all(np.array_equal(recorded[x], posterior_group(idata)[x]) for x in ("chain", "draw")):
        return
    graph, picks = posterior.graph, posterior.spread_out(12)
    # For so few draws a loop is quicker than vectorizing the graph.
    stored = [graph.inputs[rv.name] for rv in model.free_RVs]
    unconstrain = Program(stored, [graph.unconstrained(rv) for rv in model.free_RVs])
    points = [
        unconstrain(*draw) for draw in zip(*(posterior.values(x.name)[picks] for x in stored))
    ]
    logp, lp = graph.with_values([model.logp()]), stacked(recorded)[picks]
    for rewrite in (list, stabilize):  # rewriting is slow, and matters only far in the tails
        density = Program(list(graph.value_inputs.values()), rewrite(logp))
        computed = np.array([density(*point)[0] for point in points])
        usable = np.isfinite(computed)  # a draw that rounded onto its bound has no image
        if usable.sum() < 3:
            gap = 0.0
            continue
        # JAX samplers store the energy, which is the negative.
        gap = min(np.ptp((computed - sign * lp)[usable]) for sign in (1, -1))
        if gap <= 0.02 + 1e-5 * np.abs(lp).max():
            return
    if gap:
        raise ValueError(
            "the model does not match the fit: its log density departs from the one that the "
            f"sampler recorded by {gap:.3g}. {_SAME_MODEL}, with its data and draws unchanged."
        )


def check_names(idata_dict: Any, models: Any, need_models: bool = False) -> None:
    if is_fit(idata_dict) or not isinstance(idata_dict, Mapping):
        raise TypeError("pass the fits as a dict by name, such as {'weibull': idata}.")
    if not idata_dict:
        raise ValueError("there are no fits to compare: the dict is empty.")
    if models is not None and not isinstance(models, Mapping):
        raise TypeError("models must be a dict with the same names as the fits.")
    names = list(models or ())
    if not set(names) <= set(idata_dict) or (need_models and len(names) < len(idata_dict)):
        raise ValueError(f"models has the names {names}, but the fits {list(idata_dict)}.")
