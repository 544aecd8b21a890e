"""Undo what Bambi does to a posterior after sampling.

Bambi samples an intercept for centered predictors and then stores the uncentered one, and it
drops the standardized group effects. Its stored draws therefore do not fit its PyMC model.
"""

from __future__ import annotations

import gc
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_lmeasure._compat import ANY_MODEL, Fit, get_group
from pymc_lmeasure.reading.dims_models import without_dims


def pymc_model_of(model: Any) -> pm.Model:
    if isinstance(model, ANY_MODEL):
        is_part = model.parent is not None and not set(model.root.basic_RVs).isdisjoint(
            set(ancestors([*model.basic_RVs, *model.potentials])) - set(model.basic_RVs)
        )
        return without_dims(model.root if is_part else model)
    inner = getattr(getattr(model, "backend", None), "model", None)
    if not isinstance(inner, pm.Model):
        raise TypeError(f"model must be a PyMC or a built Bambi model, not {type(model).__name__}.")
    return inner


def as_sampled(posterior: xr.Dataset, model: pm.Model) -> xr.Dataset:
    """The draws as the sampler made them. The fit itself is left alone."""
    if posterior.attrs.get("modeling_interface") != "bambi":
        return posterior
    spec = bambi_model_of(model)
    posterior = posterior.copy()
    for rv in model.free_RVs:
        effect, scale = group_effect(model, rv.name)
        if rv.name not in posterior and effect in posterior and scale in posterior:
            posterior[rv.name] = posterior[effect] / posterior[scale]
    if not spec.center_predictors:
        return posterior
    is_new = hasattr(spec, "conditional_parameters")
    components = spec.conditional_parameters if is_new else spec.distributional_components
    for component in components.values():
        if component.intercept_term is None or not component.common_terms:
            continue
        prefix = "" if component.is_parent else f"{component.alias or component.name}_"
        intercept = _stored_name(component.intercept_term, prefix, posterior)
        for term in component.common_terms.values():
            slopes = posterior[_stored_name(term, prefix, posterior)]
            own = [dim for dim in slopes.dims if dim not in posterior[intercept].dims]
            means = np.asarray(term.data).mean(axis=0).reshape([slopes.sizes[d] for d in own])
            posterior[intercept] = posterior[intercept] + (
                slopes * xr.DataArray(means, dims=own)
            ).sum(own)
    return posterior


def _stored_name(term: Any, prefix: str, posterior: xr.Dataset) -> str:
    name = term.alias or term.name
    return prefix + name if prefix + name in posterior and not name.startswith(prefix) else name


def bambi_model_of(model: pm.Model) -> Any:
    # Only the Bambi model knows the predictors' means, and the PyMC model has no link to it.
    for candidate in gc.get_objects():
        kind = type(candidate)
        is_bambi = kind.__name__ == "Model" and kind.__module__.startswith("bambi.")
        if is_bambi and getattr(candidate.backend, "model", None) is model:
            return candidate
    raise ValueError(
        "this fit is from Bambi, which shifts the intercept after sampling, and the Bambi model "
        "that could undo the shift no longer exists. Keep it, and pass it as model=."
    )


def fitted_rows(spec: Any) -> pd.DataFrame:
    if not spec.dropna:
        return spec.data
    from formulae import model_description

    formulas = spec.formula.main, *spec.formula.additionals
    names = {name for formula in formulas for name in model_description(formula).var_names}
    return spec.data.dropna(subset=[name for name in spec.data if name in names])


def is_from_bambi(idata: Fit) -> bool:
    return (get_group(idata, "posterior") or xr.Dataset()).attrs.get(
        "modeling_interface"
    ) == "bambi"


def group_effect(model: pm.Model, name: str) -> tuple[str, str | None]:
    """The effect that a variable is, or is the standardized form of; and then its scale.

    The scale is found in the graph, since an alias renames it.
    """
    effect = name.removesuffix("_offset")
    if effect == name or effect not in model.named_vars:
        return name, None
    parents = ancestors([model[effect]], blockers=model.free_RVs)
    return effect, next((x.name for x in parents if x in model.free_RVs and x.name != name), None)
