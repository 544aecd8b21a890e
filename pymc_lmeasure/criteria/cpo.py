"""Conditional predictive ordinates and their sum, the log pseudo-marginal likelihood."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, Unpack

import numpy as np
import pymc as pm
import scipy
import xarray as xr
from scipy.special import logsumexp

from pymc_lmeasure._compat import Fit, get_group
from pymc_lmeasure._keywords import Reading, with_keywords
from pymc_lmeasure._messages import check_choice, naming, warn
from pymc_lmeasure.criteria.between_studies import codes_by_variable, standard_error
from pymc_lmeasure.criteria.exact import NEEDS_MODEL_TO_REFIT, mended, pareto_doubts, with_exact_cpo
from pymc_lmeasure.criteria.labels import joined_labels, labelled
from pymc_lmeasure.reading.laws_by_draw import LawsByDraw, chunks
from pymc_lmeasure.reading.new_clusters import NewClusters
from pymc_lmeasure.reading.posterior import resolve_model
from pymc_lmeasure.reading.row_labels import in_fitted_order
from pymc_lmeasure.summary.analysis import Analysis, read_analysis
from pymc_lmeasure.summary.compute import is_stale, narrowed
from pymc_lmeasure.summary.from_draws import NEEDS_MODEL, stored_log_likelihood
from pymc_lmeasure.summary.leave_one_out import LeaveOutStream, LeftOut
from pymc_lmeasure.summary.of_fit import checked_total
from pymc_lmeasure.summary.options import ScoringOptions, read_options
from pymc_lmeasure.summary.predictive import seed_from
from pymc_lmeasure.summary.stored import Summary, load
from pymc_lmeasure.summary.subjects import left_out_with_dependents
from pymc_lmeasure.terms.by_draw import LawsAndTerms
from pymc_lmeasure.terms.endpoint import Endpoint
from pymc_lmeasure.terms.joint import refuse_without_model, subjects_variable

_EFFECT_DRAWS = 128  # a whole cluster's likelihood is more peaked in its effect than one row's


@dataclass(frozen=True, eq=False, repr=False)
class CPO:
    """The result of :func:`cpo`. Larger is better.

    Attributes
    ----------
    lpml, se : float
        Sum of the log CPOs, and its standard error over the left-out units.
    alpml : float
        ``lpml`` per row (per subject in a joint model), for studies of different sizes.
    pointwise, pareto_k : xarray.DataArray
        Log CPO of each left-out unit, and the Pareto k that says whether to trust it.
    method : str
        "psis" or "harmonic".
    unit : str
        What is left out: "row", "cluster" or, of a :class:`JointModel`, "subject".
    warnings, notes : tuple of str
        Reasons to doubt the result, and how to read it.

    Examples
    --------
    >>> model, idata = lm.example_fit("weibull")
    >>> lm.cpo(idata, model=model).unit
    'row'
    """

    lpml: float
    alpml: float
    se: float
    pointwise: xr.DataArray
    pareto_k: xr.DataArray
    method: str
    unit: str
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        lines = [
            f"CPO leaving out each of {self.pointwise.size} {self.unit}s ({self.method})",
            f"  LPML              {self.lpml:.6g} (se {self.se:.3g})",
            f"  ALPML             {self.alpml:.6g}",
            f"  largest Pareto k  {float(self.pareto_k.max()):.2f}",
        ]
        return "\n".join([*lines, *self.notes, *(f"Warning: {w}" for w in self.warnings)])


@dataclass(frozen=True)
class _Units:
    """What is known of one variable's likelihood terms besides their values."""

    name: str
    unit_of_row: np.ndarray
    censored: np.ndarray | None = None
    cluster_labels: list[Any] | None = None
    is_by_subject: bool = False
    has_dependents: bool = False


@with_keywords(Reading)
def cpo(
    idata: Fit,
    *,
    model: pm.Model | None = None,
    method: str = "psis",
    groups: Any = None,
    refit: bool = False,
    **reading: Unpack[Reading],
) -> CPO:
    """Each observation's density given all the others, and LPML, the sum of their logs.

    Under :class:`GammaFrailty` and :class:`StableFrailty` whole clusters are left out. The rows
    of a :class:`PowerPrior` never count. Under a :class:`JointModel` subjects are left out, and
    ``var_names`` can pick the marker, or the event given all the visits: the two add up.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit. With no model it needs a stored summary or a ``log_likelihood`` group.
    model : pymc.Model, optional
        Its model. By default that of the enclosing ``with`` block, if there is one.
    method : {"psis", "harmonic"}
        Pareto-smoothed importance sampling as in ``az.loo``, or the plain harmonic mean.
    groups : array-like, optional
        One label per row. All the rows with one label are left out together. Several variables
        take their labels end to end, or share one list if they have the same rows. A
        :class:`JointModel` takes one label per subject.
    refit : bool
        Where Pareto k is too high, refit the model without that unit, keeping any power prior.
        Its CPO is then exact but for Monte Carlo error, and its k is given as 0, as in ArviZ.
    marginalize : str or list of str, optional
        With ``groups``: effects of the groups to integrate out, which tames Pareto k.
    **reading
        What is read, and on how many cores; see :func:`compute_predictive`.

    Returns
    -------
    CPO

    Examples
    --------
    >>> model, idata = lm.example_fit("weibull")
    >>> lm.cpo(idata, model=model)
    CPO leaving out each of 137 rows (psis)
    ...
    """
    options = read_options(**reading)
    check_choice("method", method, ("psis", "harmonic"))
    resolved = resolve_model(model)
    name = None if resolved is None else resolved.name
    with naming(name):
        if options.marginalize and (groups is None or resolved is None):
            raise ValueError(
                "marginalize= needs the model, and groups= to say who shares an effect."
            )
        if refit and resolved is None:
            raise ValueError(NEEDS_MODEL_TO_REFIT)
        stored, groups = load(idata), in_fitted_order(groups, "groups", idata, resolved)
        usable = stored is not None and groups is None and options.response is None
        if usable and stored and set(options.var_names) <= {s.name for s in stored.variables}:
            stale = is_stale(idata, stored)
            if resolved is None or not stale:
                summary = narrowed(stored, options.var_names, stale)
                if refit:
                    summary = with_exact_cpo(idata, resolved, options, summary, None)
                return _announce(_of_summary(idata, summary, method, refit), name)
        return _announce(_computed(idata, resolved, options, groups, method, refit), name)


def _of_summary(idata: Fit, summary: Summary, method: str, refit: bool) -> CPO:
    variables: Any = summary.variables  # they have all that units have
    left_out = [LeftOut(s.log_cpo, s.log_cpo_harmonic, s.pareto_k) for s in variables]
    n_draws = variables[0].influence[0, 0].size
    starts = tuple(f"{s.name!r}: " for s in variables if s.is_by_subject)
    notes = tuple(x for x in summary.notes if x.startswith(starts))
    return replace(
        _result(idata, variables, left_out, n_draws, method, summary.doubts, refit), notes=notes
    )


def _announce(result: CPO, name: object) -> CPO:
    for doubt in result.warnings:
        warn(doubt, name)
    return result


def _result(
    idata: Fit,
    terms: list[_Units],
    left_out: list[LeftOut],
    n_draws: int,
    method: str,
    doubts: list[str],
    refit: bool,
) -> CPO:
    is_by_subject = all(t.is_by_subject for t in terms)
    terms, left_out = _by_subject(idata, terms, left_out)
    by_row = [np.array_equal(t.unit_of_row, np.arange(len(t.unit_of_row))) for t in terms]
    censored = [
        t.censored
        if rows and t.censored is not None and len(t.censored) == len(t.unit_of_row)
        else None
        for t, rows in zip(terms, by_row)
    ]
    unit = "row" if all(by_row) else "cluster"
    names = [t.name if unit == "row" else f"clusters of {t.name}" for t in terms]
    unit = "subject" if is_by_subject else unit
    pointwise = labelled(idata, names, [getattr(x, method) for x in left_out], censored, "log_cpo")
    pareto_k = labelled(idata, names, [x.pareto_k for x in left_out], censored, "pareto_k")
    if unit == "cluster" and (labels := joined_labels(terms)):
        named = {"cluster": ("observation", labels)}
        pointwise, pareto_k = pointwise.assign_coords(named), pareto_k.assign_coords(named)
    values = pointwise.to_numpy()
    lpml, n_rows = float(values.sum()), sum(len(t.unit_of_row) for t in terms)
    doubts = [*doubts, *pareto_doubts(pareto_k.to_numpy(), n_draws, unit, refit)]
    se = float(standard_error(values.ravel()))
    return CPO(lpml, lpml / n_rows, se, pointwise, pareto_k, method, unit, tuple(doubts))


def _by_subject(
    idata: Fit, terms: list[_Units], left_out: list[LeftOut]
) -> tuple[list[_Units], list[LeftOut]]:
    """Give a subject's parts one value, on the rows of the variable that has one for each."""
    places = {t.has_dependents: i for i, t in enumerate(terms) if t.is_by_subject}
    marker, event = places.get(True), places.get(False)
    if marker is None:
        return terms, left_out
    if event is None:
        name, known = subjects_variable(idata), get_group(idata, "constant_data") or {}
        count = known[name].size if name in known else len(left_out[marker].psis)
        own = _Units(
            name or terms[marker].name,
            np.arange(count),
            known[name].to_numpy() == 0 if name in known else None,
        )
        total = np.zeros((3, count))
    else:
        own, total = terms[event], np.array(left_out[event])
    psis, harmonic, pareto_k = left_out[marker]
    total[:2, : len(psis)] += [psis, harmonic]
    total[2, : len(psis)] = pareto_k  # the worse of the whole subject's and the event's
    others = [i for i in range(len(terms)) if i not in (marker, event)]
    return [own, *(terms[i] for i in others)], [LeftOut(*total), *(left_out[i] for i in others)]


def _computed(
    idata: Fit,
    model: pm.Model | None,
    options: ScoringOptions,
    groups: Any,
    method: str,
    refit: bool,
) -> CPO:
    endpoints, given = list[Endpoint](), list[Endpoint]()
    if model is None:
        refuse_without_model(idata)
        names = options.var_names or list(map(str, get_group(idata, "log_likelihood") or ()))
        found = [stored_log_likelihood(idata, name) for name in names]
        stored = [array for array in found if array is not None]
        if not names or len(stored) < len(names):
            raise ValueError(f"the fit has no log_likelihood for this. {NEEDS_MODEL}")
        terms = [_Units(name, np.arange(array.shape[1])) for name, array in zip(names, stored)]
        source, n_draws, doubts = iter([stored]), len(stored[0]), list[str]()
    else:
        analysis = read_analysis(idata, model, options)
        endpoints = analysis.endpoints
        own = tuple(x.name for x in endpoints)
        rest = tuple(y.name for x in endpoints for y in x.dependents if y.name not in own)
        if rest and groups is not None:
            both = (replace(options, var_names=x) for x in (own + rest, rest))
            return _over(*(_computed(idata, model, x, groups, method, refit) for x in both))
        n_draws, doubts = analysis.posterior.n_draws, analysis.doubts
        # Visits that are not scored still say something about a new effect.
        given = [y for x in endpoints for y in x.companions if y.dependents and y.name not in own]
        given = given if options.marginalize else []
        source = _stream(analysis, given)
        first = next(source)
        source = chain([first], source)
        terms = [
            _Units(
                t.name,
                t.unit_of_row(x.shape[1]),
                ~t.outcome.exact,
                t.cluster_labels,
                bool(t.part),
                bool(t.dependents),
            )
            for t, x in zip(analysis.endpoints, first)
        ]
    repeats, group_of_term = _EFFECT_DRAWS if options.marginalize else 1, None
    if groups is not None:
        by_variable, labels = codes_by_variable(groups, terms)
        pairs = zip(terms, by_variable)
        gather = scipy.sparse.vstack([_membership(t, own, len(labels)) for t, own in pairs])
        by_subject = [
            _membership(t, x, len(labels)) for t, x in zip(terms, by_variable) if t.is_by_subject
        ]

        def of_groups(arrays: list[np.ndarray]) -> list[np.ndarray]:
            if not given:
                return [_pooled(np.hstack(arrays) @ gather, repeats)]
            own, known = np.hstack(arrays[:-1]) @ gather, arrays[-1] @ by_subject[0]
            return [_pooled(own + known, repeats) - _pooled(known + np.zeros(own.shape), repeats)]

        source = map(of_groups, source)
        group_of_term = (gather @ np.arange(len(labels))).astype(int)
        rows = [own for t, own in zip(terms, by_variable) if not t.has_dependents]
        terms = [_Units("groups", np.concatenate(rows))]
    streams = [LeaveOutStream(int(t.unit_of_row.max()) + 1, n_draws) for t in terms]
    for arrays in source:
        for stream, array, described in zip(streams, arrays, terms):
            checked_total(array, described.name)
            stream.add(array)
    left_out = [stream.result() for stream in streams]
    for i, endpoint in enumerate(endpoints):
        if endpoint.dependents and groups is None:
            left_out[i] = left_out_with_dependents(analysis.posterior, endpoint)
    left_out = mended(left_out, analysis, group_of_term) if refit else left_out
    notes = tuple(f"{x.name!r}: {x.note}" for x in endpoints if x.part)
    result = replace(_result(idata, terms, left_out, n_draws, method, doubts, refit), notes=notes)
    if groups is None:
        return result
    by_group = {
        name: xr.DataArray(getattr(result, name).to_numpy().ravel(), {"group": labels}, "group")
        for name in ("pointwise", "pareto_k")
    }
    return replace(result, **by_group, unit="cluster")


def _over(whole: CPO, part: CPO) -> CPO:
    """Of the rest of each group's terms, which the part reads."""
    pointwise = whole.pointwise - part.pointwise
    lpml = float(pointwise.sum())
    return replace(
        whole,
        lpml=lpml,
        alpml=whole.alpml * lpml / whole.lpml,
        se=float(standard_error(pointwise.to_numpy())),
        pointwise=pointwise,
        pareto_k=whole.pareto_k.copy(data=np.fmax(whole.pareto_k, part.pareto_k)),
        warnings=tuple(dict.fromkeys(whole.warnings + part.warnings)),
        notes=whole.notes[: -len(part.notes)],
    )


def _stream(analysis: Analysis, given: list[Endpoint]) -> Iterator[list[np.ndarray]]:
    """The scored variables' terms, then those of each subject in the ones that are given."""
    posterior, names = analysis.posterior, analysis.options.marginalize
    graph = posterior.graph
    kernel = LawsAndTerms(posterior, analysis.terms, analysis.endpoints)
    known = given and LawsByDraw(graph, [], [x.subject_terms for x in given])
    fresh = NewClusters(graph, names, _EFFECT_DRAWS) if names else None
    seed = seed_from(analysis.options.random_seed)
    n_rows = sum(len(endpoint.outcome) for endpoint in analysis.endpoints) * (
        _EFFECT_DRAWS if fresh else 1
    )
    for chunk in chunks(posterior.n_draws, n_rows):
        draws = {name: values[chunk] for name, values in posterior.draws.items()}
        if fresh:
            draws = fresh(draws, ((seed, i) for i in range(chunk.start, chunk.stop)))
        yield kernel(draws)[1] + (known(draws)[1] if known else [])


def _pooled(log_likelihood: np.ndarray, repeats: int) -> np.ndarray:
    by_repeat = log_likelihood.reshape(-1, repeats, log_likelihood.shape[1])
    return log_likelihood if repeats == 1 else logsumexp(by_repeat, axis=1) - np.log(repeats)


def _membership(terms: _Units, codes: np.ndarray, n_groups: int) -> Any:
    """A (unit, group) matrix that adds up each group's terms."""
    units, owners = np.unique(np.column_stack([terms.unit_of_row, codes]), axis=0).T
    if len(units) > len(set(units)):
        raise ValueError(
            "groups splits a subject, or a cluster that shares a frailty. Keep them whole."
        )
    return scipy.sparse.csr_array((np.ones(len(units)), (units, owners)), (len(units), n_groups))
