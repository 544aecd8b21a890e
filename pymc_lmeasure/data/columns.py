"""Read columns as people keep them. Every entry point comes through here."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pymc_lmeasure._messages import quoted, some_rows, warn

# What SAS, Stata, R, SPSS and spreadsheets write for a missing value, as ``plain`` leaves it.
_MISSING = {"", "-", "--", "?", "na", "n/a", "n.a", "#n/a", "<na>", "nan", "null", "#null!"}
_MISSING |= {"missing", "#value!", "#div/0!"}
_NUMBER = re.compile(r"[-+\u2212]?(\d+([.,' ]\d+)*[.,]?|[.,]\d+)(e[-+]?\d+)?%?")
EVENT_WORD = re.compile("dead|death|died|deceased|event|yes|y$|true|relaps|progress|recur|fail")
_MOST_GRADES = 7  # grades and stages such as 1, 2, 3a have fewer numbers than a measurement


def plain(label: object) -> str:
    """A label without what typing adds: case, Unicode form, stray spaces and a full stop."""
    text = unicodedata.normalize("NFKC", str(label)).casefold()
    text = " ".join("".join(x for x in text if unicodedata.category(x) != "Cf").split())
    return re.sub(r"(?<=\d)\.0+$", "", text).rstrip(". ")


def read_column(values: Any, name: str) -> np.ndarray:
    """A copy of a column as floats, with NaN for whatever is missing."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    array = _one_column(values, name)
    missing = pd.isna(array)
    kinds = {type(value) for value in array[~missing]} if array.dtype == object else set()
    if array.dtype.kind in "mM" or any(
        issubclass(kind, datetime.timedelta | datetime.date) for kind in kinds
    ):
        raise TypeError(
            f"{name} holds dates or timedeltas. Convert it to a number in the unit you want, "
            "as in (end - start) / pd.Timedelta(days=1)."
        )
    if texts := texts_in(array):
        raise TypeError(_text_for_numbers(name, texts, array))
    column = np.full(len(array), np.nan)
    column[~missing] = array[~missing].astype(float)
    return column


def read_finite(values: Any, name: str, fix: str) -> np.ndarray:
    column = read_column(values, name)
    if not np.isfinite(column).all():
        rows = some_rows(~np.isfinite(column))
        raise ValueError(f"{name} is NaN, missing or infinite in {rows}. {fix}")
    return column


def read_labels(labels: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Codes from 0, and the sorted labels that they stand for."""
    check_no_tensor(labels, name)
    if labels is None or np.ndim(labels) != 1 or len(labels) == 0:
        raise ValueError(f"{name} must be a column with one label for each row.")
    labels = labels.to_numpy() if hasattr(labels, "dims") else labels
    column = pd.Series(labels.to_list() if hasattr(labels, "to_list") else list(labels))
    if column.isna().any():
        raise ValueError(
            f"{name} is missing in {some_rows(column.isna().to_numpy())}. Give every row a "
            "label; a row that belongs with no other gets one of its own."
        )
    codes, levels = pd.factorize(column, sort=True)
    check_levels(levels, name)
    return codes, np.asarray(levels)


def read_levels(column: pd.Series, name: str) -> list[Any] | None:
    """A factor's levels, or None for a column of numbers. Numbers gone to text are refused."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = list(column.cat.remove_unused_categories().cat.categories)
    elif texts := texts_in(column.to_numpy()):
        levels = sorted(set(column), key=str)
        numbers = [x for x in levels if _NUMBER.fullmatch(plain(x))]
        others = [x for x in texts if not _NUMBER.fullmatch(plain(x))]
        are_codes = len(texts) == len(levels) and all(x.isdigit() for x in numbers)
        has_gaps = bool(others) and all(plain(x) in _MISSING for x in others)
        is_measured = len(numbers) > max(_MOST_GRADES, len(others)) and (others or not are_codes)
        if numbers and (has_gaps or is_measured or not (others or are_codes)):
            advice = _text_for_numbers(name, texts, column.to_numpy())
            raise ValueError(f"{advice} If it is a factor, make it a Categorical.")
    else:
        return None
    check_levels(levels, name)
    return levels


def check_levels(levels: Iterable[Any], name: str) -> None:
    """Warn of labels that look like slips, since each becomes a level of its own."""
    alike: dict[str, list[Any]] = {}
    levels = list(levels)
    for level in levels if any(isinstance(x, str) for x in levels) else ():
        alike.setdefault(plain(level), []).append(level)
    if same := [x for key, x in alike.items() if len(x) > 1 and key]:
        shown = "; ".join(" and ".join(map(ascii, x)) for x in same[:3])
        warn(
            f"{name} has labels that differ only in case, spacing, type or the like, and each is "
            f"a level of its own: {shown}. If they are one label, write them alike."
        )
    signs = "+" in alike  # beside which "-" is a result
    if gaps := [
        y for key, x in alike.items() for y in x if key in _MISSING - {"-" if signs else "0"}
    ]:
        warn(
            f"{name} has the label {quoted(gaps)}, which is taken as a level. If it marks a "
            "missing value, make it NaN."
        )


def check_no_tensor(values: Any, name: str) -> None:
    if hasattr(values, "owner"):
        raise TypeError(f"{name} is read once, so it cannot be pm.Data here. Pass its values.")


def texts_in(array: np.ndarray) -> list[str]:
    """The distinct strings, commonest first."""
    if array.dtype.kind not in "OSUT":
        return []
    texts = (x.decode(errors="replace") if isinstance(x, bytes) else x for x in array.tolist())
    return [text for text, _ in Counter(x for x in texts if isinstance(x, str)).most_common()]


def _one_column(values: Any, name: str) -> np.ndarray:
    check_no_tensor(values, name)
    array = np.atleast_1d(np.asarray(values))
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name} must be one column, but has shape {array.shape}. Flatten it.")
    if array.size == 0:
        raise ValueError(f"{name} is empty. Check the filter that selected the rows.")
    return array


def _text_for_numbers(name: str, texts: list[str], array: np.ndarray) -> str:
    """Name the entries that keep a column from being numbers, with advice that fits them."""
    words = [x for x in texts if not _NUMBER.fullmatch(plain(x))]
    commas = [x for x in texts if x not in words and "," in x]
    gaps = [x for x in words if plain(x) in _MISSING]
    odd = words or commas or texts
    if (
        len(words) == len(texts)
        and len(gaps) < len(words)
        and all(isinstance(x, str) or pd.isna(x) for x in array)
    ):
        event = max(words, key=lambda x: bool(EVENT_WORD.match(plain(x))) - (x in gaps))
        fix = f"Compare it with the label that marks an event, as in column == {event!r}."
        return f"{name} holds strings such as {quoted(words[:4])}. {fix}"
    if gaps:
        fix = f"If that marks a missing value, read the file with na_values={gaps}."
    elif words:
        fix = "Correct those entries, and convert the column with pd.to_numeric."
    elif commas:
        fix = 'Read the file with decimal="," or thousands=",", whichever the comma is.'
    else:
        fix = "Strip any spaces and units, and convert the column with pd.to_numeric."
    rows = some_rows(pd.Series(array, dtype=object).isin(odd).to_numpy())
    return f"{name} holds strings where numbers are needed: {quoted(odd[:4])}, in {rows}. {fix}"
