"""A Bambi model's law for the rows of a data frame, by way of Bambi's own predictions."""

from __future__ import annotations

import threading
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_lmeasure._compat import Fit, make_fit
from pymc_lmeasure._graph import Batched, Program
from pymc_lmeasure._messages import quoted, some_labels, some_rows
from pymc_lmeasure.data.columns import read_finite
from pymc_lmeasure.data.frames import as_frame
from pymc_lmeasure.data.labels import with_labels_as_in
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.reading.bambi_fits import bambi_model_of, fitted_rows, group_effect
from pymc_lmeasure.reading.laws_by_draw import bind
from pymc_lmeasure.reading.new_values import warn_if_far
from pymc_lmeasure.reading.posterior import Posterior, posterior_group, stacked

_PREDICTING = threading.Lock()  # Bambi changes a setting of the whole process while it predicts
_CHECKED_ROWS = 50


class BambiRows:
    """It knows the formula's splines, contrasts and offsets, which the PyMC graph has folded in."""

    def __init__(
        self,
        idata: Fit,
        posterior: Posterior,
        law: Law,
        data: Any,
        settings: Mapping[str, Any],
        fresh: Collection[str],
    ) -> None:
        graph, model = posterior.graph, posterior.graph.model
        self._spec, self._dims = bambi_model_of(model), model.named_vars_to_dims
        self._effects = {name: group_effect(model, name) for name in fresh}
        self.frame = self._read(data, settings)
        predicted = [x for x in model.deterministics if "__obs__" in self._dims.get(x.name, ())]
        holders = {x: pt.tensor(dtype=x.dtype, shape=(len(self.frame),)) for x in predicted}
        parameters = graph.replacing(holders).detach(law.parameters)
        self._predicted, self._names = [x.name for x in predicted], graph.used_by(parameters)
        inputs = [*holders.values(), *(graph.inputs[name] for name in self._names)]
        self._function, self._skeleton = Batched(inputs, parameters), law.skeleton()
        stored = posterior_group(idata).drop_dims("__obs__", errors="ignore")
        stored = with_labels_as_in(stored, model.coords)
        self._stored = stored.stack(__sample__=["chain", "draw"], create_index=False)
        self._check_on_fitted_rows(posterior, graph.detach(predicted))

    def __call__(self, draws: Mapping[str, np.ndarray], positions: np.ndarray) -> Law:
        values = self._by_bambi(self.frame, draws, positions)
        values += [draws[x] for x in self._names]
        return bind(self._skeleton, iter(self._function(*values)), len(positions))

    def _by_bambi(
        self, frame: pd.DataFrame, draws: Mapping[str, np.ndarray], positions: np.ndarray
    ) -> list[np.ndarray]:
        stored = self._stored.isel(__sample__=positions).drop_vars(["chain", "draw"])
        stored = stored.rename_dims(__sample__="draw").expand_dims("chain")
        stored = stored.transpose("chain", "draw", ...)
        for name, (effect, scale) in self._effects.items():
            new = xr.DataArray(draws[name][None], dims=["chain", "draw", *self._dims[name]])
            new = new if scale is None else new * stored[scale]
            stored[effect] = new.transpose(*stored[effect].dims).variable
        fit = make_fit(posterior=stored.assign_coords(chain=[0], draw=np.arange(len(positions))))
        with _PREDICTING:
            self._spec.predict(fit, data=frame)
        return [stacked(posterior_group(fit)[x]) for x in self._predicted]

    def _check_on_fitted_rows(self, posterior: Posterior, predicted: list[Variable]) -> None:
        fitted, graph, last = fitted_rows(self._spec), posterior.graph, posterior.n_draws - 1
        rows = np.unique(np.linspace(0, len(fitted) - 1, _CHECKED_ROWS).astype(int))
        draw = {name: x[last:] for name, x in posterior.draws.items()}
        own = Program([graph.inputs[x] for x in draw], predicted)(*(x[0] for x in draw.values()))
        theirs = self._by_bambi(fitted.iloc[rows], draw, np.array([last]))
        for name, x, y in zip(self._predicted, own, theirs):
            if not np.allclose(x[rows], y[0], 1e-5, 1e-8):
                raise ValueError(
                    f"for the fitted rows, Bambi predicts another {name!r} than its model has, as "
                    "it does with several offsets. Add those up in one column, and fit again."
                )

    def _read(self, data: Any, settings: Mapping[str, Any]) -> pd.DataFrame:
        spec, fitted = self._spec, fitted_rows(self._spec)
        data = fitted if data is None else data
        if isinstance(data, Mapping):  # one value holds for everyone
            count = max((len(x) for x in data.values() if np.ndim(x)), default=1)
            data = {name: x if np.ndim(x) else [x] * count for name, x in data.items()}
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
                aliases = [
                    term.alias or term.name
                    for part in parts.values()
                    for term in part.group_specific_terms.values()
                    if term.name.endswith(f"|{name}")
                ]
                effects = [
                    x
                    for x in spec.backend.model.free_RVs
                    if x.name.removesuffix("_offset").endswith((f"|{name}", *aliases))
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
            elif pd.api.types.is_numeric_dtype(fitted[name]) and name not in groups:
                values = read_finite(frame[name], repr(name), "Correct those rows.")
                warn_if_far(name, fitted[name].to_numpy(float), values, 0)
            if name in groups or isinstance(fitted[name].dtype, pd.CategoricalDtype):
                frame[name] = frame[name].astype(fitted[name].dtype)
        for term in terms:
            with _PREDICTING:
                _check_by_row(getattr(term, "expr", term), fitted[used], frame[used])
        return frame


def _check_by_row(term: Any, fitted: pd.DataFrame, new: pd.DataFrame) -> None:
    """Bambi remembers the summaries of its own transforms only, and takes any other anew."""
    if not term.var_names:
        return
    with np.errstate(all="ignore"):
        apart = np.concatenate([term.eval_new_data(x) for x in (fitted, new)])
    if (
        is_bad := ~np.isfinite(apart[len(fitted) :].astype(float)).reshape(len(new), -1).all(1)
    ).any():
        raise ValueError(f"the term {term.name!r} is infinite or undefined in {some_rows(is_bad)}.")
    together = np.asarray(term.eval_new_data(pd.concat([fitted, new], ignore_index=True)))
    if not np.allclose(apart, together, rtol=1e-9, atol=1e-12, equal_nan=True):
        raise ValueError(
            f"the term {term.name!r} depends on the other rows, as a mean does, so new rows would "
            "change what it means. Use center() or scale(), or make the column before fitting."
        )
