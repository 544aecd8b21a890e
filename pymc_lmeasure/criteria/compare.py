"""Rank several fits by the L measure, with LPML beside it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Unpack

import pandas as pd

from pymc_lmeasure._compat import Fit
from pymc_lmeasure._keywords import Scoring, with_keywords
from pymc_lmeasure._messages import check_choice, check_nu, gathered
from pymc_lmeasure.criteria.comparable import make_comparable
from pymc_lmeasure.criteria.ranking import ranked
from pymc_lmeasure.criteria.table import tabulate
from pymc_lmeasure.reading.posterior import check_names
from pymc_lmeasure.reading.row_labels import in_fitted_order
from pymc_lmeasure.summary.options import options_by_model


@with_keywords(Scoring)
def compare(
    idata_dict: Mapping[Any, Fit],
    *,
    models: Mapping[Any, Any] | None = None,
    nu: float = 0.5,
    rank_by: str = "l",
    groups: Any = None,
    refit: bool = False,
    dic: bool = False,
    progressbar: bool | None = None,
    **scoring: Unpack[Scoring],
) -> pd.DataFrame:
    """Rank fits of the same data by the L measure, with LPML beside it.

    Parameters
    ----------
    idata_dict : dict
        Fits by name. They are not changed.
    models : dict, optional
        Models by the same names, for the fits that hold no suitable summary.
    nu : float, default 0.5
        Weight of the squared bias, from 0 to 1.
    rank_by : {"l", "lpml"}
        Which criterion orders the rows. Each ``_diff`` stays a distance from its own best.
    groups : array-like, optional
        One label per row, for rows that are dependent, such as a patient's two eyes. ``dse`` and
        ``lpml_dse`` are then taken over the groups. It is not needed if some model has a frailty,
        or samples an effect for each of 20 or more clusters.
    refit : bool
        Leave out units with a high Pareto k exactly, by refitting; see :func:`cpo`.
    dic : bool
        Add the columns ``dic`` and ``p_dic``, from the deviance at the posterior mean.
    progressbar
        See :func:`compute_predictive`.
    **scoring
        The keywords of :func:`compute_predictive`. Each but ``cores`` may be a dict by model;
        ``response`` must be. If any model has a cure fraction, ``horizon="auto"`` is the last
        follow-up for all.

    Returns
    -------
    pandas.DataFrame
        Indexed by name, best first, with the settings in ``.attrs`` and these columns:

        - ``rank``: from 0.
        - ``l``, ``variance``, ``bias``: L is ``variance + nu * bias``; smaller is better.
        - ``l_diff``, ``dse``: distance from the best, and its standard error between studies, by
          the infinitesimal jackknife.
        - ``mcse``: Monte Carlo error of ``l``.
        - ``lpml``: log pseudo-marginal likelihood; larger is better.
        - ``warning``: whether ``.attrs["warnings"]`` holds a doubt about the model.
        - ``lpml_diff``, ``lpml_dse``: distance from the best LPML, which may be another model's,
          and its standard error.
        - ``weight``: the model's share in the mixture that predicts best (stacking). It is not
          the probability that the model is true.

        Where L is a poor judge of these models, the table prints a note that says so.

    Examples
    --------
    >>> fits = {name: lm.example_fit(name)[1] for name in ("weibull", "lognormal")}
    >>> table = lm.compare(fits)
    >>> round(float(table.loc["weibull", "l_diff"] / table.loc["weibull", "dse"]))
    4
    """
    nu = check_nu(nu)
    check_choice("rank_by", rank_by, ("l", "lpml"))
    check_names(idata_dict, models)
    first, known = next(iter(idata_dict)), models or {}
    groups = in_fitted_order(groups, "groups", idata_dict[first], known.get(first))
    options = options_by_model(list(idata_dict), **scoring)
    with gathered():
        comparable = make_comparable(idata_dict, models, options, progressbar, refit)
        table = tabulate(idata_dict, comparable, nu, dic, groups, rank_by)
        for name, doubts in table.attrs["warnings"].items():
            comparable.reporters[name].warn(doubts)
    return ranked(table, comparable.summaries, rank_by)
