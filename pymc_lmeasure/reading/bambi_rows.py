"""A Bambi model's law for the rows of a data frame, by way of Bambi's own predictions."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr

from pymc_lmeasure._compat import Fit, get_group, make_fit
from pymc_lmeasure._graph import Batched
from pymc_lmeasure._messages import quoted, some_labels
from pymc_lmeasure.data.frames import as_frame
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.reading.bambi_fits import bambi_model_of
from pymc_lmeasure.reading.laws_by_draw import bind
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.reading.posterior import posterior_group, stacked


def is_from_bambi(idata: Fit) -> bool:
    return posterior_group(idata).attrs.get("modeling_interface") == "bambi"


class BambiRows:
    """It knows the formula's splines, contrasts and offsets, which the PyMC graph has folded in."""

    def __init__(
        self,
        idata: Fit,
        graph: ModelGraph,
        law: Law,
        data: Any,
        settings: Mapping[str, Any],
        fresh: Collection[str],
    ) -> None:
        self._spec, model = bambi_model_of(graph.model), graph.model
        self._effects = {name: name.removesuffix("_offset") for name in fresh}
        self.frame = self._read(data, settings)
        predicted = [
            x for x in model.deterministics if "__obs__" in model.named_vars_to_dims.get(x.name, ())
        ]
        holders = {x: pt.tensor(dtype=x.dtype, shape=(len(self.frame),)) for x in predicted}
        parameters = graph.replacing(holders).detach(law.parameters)
        self._predicted, self._names = [x.name for x in predicted], graph.used_by(parameters)
        inputs = [*holders.values(), *(graph.inputs[name] for name in self._names)]
        self._function, self._skeleton = Batched(inputs, parameters), law.skeleton()
        stored = posterior_group(idata).drop_dims("__obs__", errors="ignore")
        self._stored = stored.stack(__sample__=["chain", "draw"], create_index=False)

    def __call__(self, draws: Mapping[str, np.ndarray], positions: np.ndarray) -> Law:
        stored = self._stored.isel(__sample__=positions).drop_vars(["chain", "draw"])
        stored = stored.rename_dims(__sample__="draw").expand_dims("chain")
        stored = stored.transpose("chain", "draw", ...)
        for name, effect in self._effects.items():
            scale = 1.0 if effect == name else stored[f"{effect}_sigma"]
            stored[effect] = stored[effect].copy(data=draws[name][None]) * scale
        fit = make_fit(posterior=stored.assign_coords(chain=[0], draw=np.arange(len(positions))))
        self._spec.predict(fit, data=self.frame)
        found: xr.Dataset = get_group(fit, "posterior")
        values = [*(stacked(found[x]) for x in self._predicted), *(draws[x] for x in self._names)]
        return bind(self._skeleton, iter(self._function(*values)), len(positions))

    def _read(self, data: Any, settings: Mapping[str, Any]) -> pd.DataFrame:
        spec, fitted = self._spec, _fitted_rows(self._spec)
        data = fitted if data is None else data
        parts = getattr(spec, "conditional_parameters", None) or spec.distributional_components
        terms = [
            term
            for part in parts.values()
            for matrix in (part.design.common, part.design.group)
            for term in (matrix.terms.values() if matrix else ())
        ]
        used = [name for name in fitted if any(name in term.var_names for term in terms)]
        if unused := [name for name in settings if name not in used]:
            raise ValueError(f"the formula's covariates are {quoted(used)}, not {quoted(unused)}.")
        given = [name for name in used if name not in settings] or list(
            getattr(data, "columns", data)
        )[:1]
        frame = as_frame(data, given).assign(**settings)
        groups = {x for term in terms if hasattr(term, "factor") for x in term.factor.var_names}
        for name in used:
            if frame[name].isna().any():
                raise ValueError(f"{name!r} is missing in some rows of data. Fill it in.")
            is_unseen = ~frame[name].isin(fitted[name])
            if is_unseen.any() and (
                name in groups or not pd.api.types.is_numeric_dtype(fitted[name])
            ):
                effects = [
                    x
                    for x in spec.backend.model.free_RVs
                    if x.name.removesuffix("_offset").endswith(f"|{name}")
                ]
                if not effects or any(x.name not in self._effects for x in effects):
                    hint = f" For a new one, pass marginalize={[x.name for x in effects]}."
                    levels = some_labels(frame[name][is_unseen].unique().tolist())
                    known = f" It has {quoted(fitted[name].drop_duplicates()[:8].tolist())}."
                    raise ValueError(
                        f"{name!r} has levels that the fit has not: {levels}."
                        f"{hint if effects else known}"
                    )
                frame[name] = frame[name].astype(object).mask(is_unseen, fitted[name].iloc[0])
            if name in groups or isinstance(fitted[name].dtype, pd.CategoricalDtype):
                frame[name] = frame[name].astype(fitted[name].dtype)
        for term in terms:
            _check_by_row(getattr(term, "expr", term), fitted[used], frame[used])
        return frame


def _fitted_rows(spec: Any) -> pd.DataFrame:
    if not spec.dropna:
        return spec.data
    from formulae import model_description

    formulas = spec.formula.main, *spec.formula.additionals
    names = {name for formula in formulas for name in model_description(formula).var_names}
    return spec.data.dropna(subset=[name for name in spec.data if name in names])


def _check_by_row(term: Any, fitted: pd.DataFrame, new: pd.DataFrame) -> None:
    """Bambi remembers the summaries of its own transforms only, and takes any other anew."""
    if not term.var_names:
        return
    apart = np.concatenate([term.eval_new_data(x) for x in (fitted, new)])
    together = np.asarray(term.eval_new_data(pd.concat([fitted, new], ignore_index=True)))
    if not np.allclose(apart, together, rtol=1e-9, atol=1e-12, equal_nan=True):
        raise ValueError(
            f"the term {term.name!r} depends on the other rows, as a mean does, so new rows would "
            "change what it means. Use center() or scale(), or make the column before fitting."
        )
