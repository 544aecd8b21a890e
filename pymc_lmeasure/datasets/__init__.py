"""Small real data sets, each with its credit and licence."""

from __future__ import annotations

import json
from importlib.resources import files

import pandas as pd

__all__ = ["available", "load"]


def available() -> pd.DataFrame:
    """List the data sets.

    Returns
    -------
    pandas.DataFrame
        Indexed by name, with ``rows``, ``description``, ``credit``, ``source`` and ``licence``.

    Examples
    --------
    >>> int(lm.datasets.available().loc["veteran", "rows"])
    137
    """
    index = json.loads((files(__name__) / "index.json").read_text(encoding="utf-8"))
    return pd.DataFrame.from_dict(index, orient="index")


def load(name: str) -> pd.DataFrame:
    """Load a data set, with its columns as in the R package that it comes from.

    Parameters
    ----------
    name : str
        One of the names in :func:`available`.

    Returns
    -------
    pandas.DataFrame
        Its ``.attrs`` hold the description, credit, source and licence.

    Examples
    --------
    >>> lm.datasets.load("veteran").shape
    (137, 8)
    """
    index = available()
    if name not in index.index:
        raise ValueError(f"there is no data set {name!r}; choose from {list(index.index)}.")
    with (files(__name__) / f"{name}.csv").open(encoding="utf-8") as file:
        data = pd.read_csv(file)
    data.attrs = index.loc[name].drop("rows").to_dict()
    return data
