"""Warnings, checks of arguments, and errors that name the model they are about."""

from __future__ import annotations

import contextlib
import inspect
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

_INSIDE = os.path.dirname(__file__), contextlib.__file__
_FIGURE = re.compile(r"\(positions? [^)]*\)|(?<![\w'])\d[\d.,]*(e[-+]?\d+)?( rows?| of)?")
_FEW = 2  # models, each of which still gets a warning of its own
_subject: ContextVar[object] = ContextVar("subject", default=None)  # the model in hand
_held: ContextVar[dict[str, list[tuple[object, str]]] | None] = ContextVar("held", default=None)


class LMeasureWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", lm.LMeasureWarning)  # make every doubt an error
    """


def warn(message: str, name: object = None, is_urgent: bool = False) -> None:
    """Warn, pointing at the user's line however deep the call is."""
    held = _held.get()
    name = name if held is None or name not in (None, "") else _subject.get()
    if held is not None and name is not None and not is_urgent:
        held.setdefault(_FIGURE.sub("", message), []).append((name, message))
        return
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_INSIDE):
        level, frame = level + 1, frame.f_back
    warnings.warn(_about(name, message), LMeasureWarning, stacklevel=level)


@contextmanager
def gathered() -> Iterator[None]:
    """Hold back the warnings about models, and give one for all that differ only in figures."""
    token = _held.set(held := dict[str, list[tuple[object, str]]]())
    try:
        yield
    finally:
        _held.reset(token)
        for alike in held.values():
            names, (first, text) = dict.fromkeys(x for x, _ in alike), alike[0]
            if len(names) <= _FEW:
                for name, message in alike:
                    warn(message, name)
                continue
            whose = f" (with the figures of {first!r})" if any(x != text for _, x in alike) else ""
            warn(f"Models {quoted(names)}{whose}: {text}")


@contextmanager
def naming(name: object, noun: str = "Model") -> Iterator[None]:
    """Put a name in front of every input error raised inside."""
    token = _subject.set(name if noun == "Model" and name not in (None, "") else _subject.get())
    try:
        yield
    except (ValueError, TypeError) as error:
        if error.args and isinstance(error.args[0], str):
            error.args = (_about(name, error.args[0], noun), *error.args[1:])
        raise
    finally:
        _subject.reset(token)


def _about(name: object, message: str, noun: str = "Model") -> str:
    if name is None or name == "":
        return message
    prefix = f"{noun} {name!r}: "
    return prefix + message.removeprefix(prefix)  # an inner step may have named it already


def some_rows(mask: np.ndarray) -> str:
    """Say where a mask is true, as in "2 rows (positions 3, 17)"."""
    rows = np.flatnonzero(mask)
    if len(rows) == 1:
        return f"1 row (position {rows[0]})"
    shown = ", ".join(map(str, rows[:5])) + (", ..." if len(rows) > 5 else "")
    return f"{len(rows)} rows (positions {shown})"


def quoted(names: Iterable[object]) -> str:
    return ", ".join(repr(name) for name in names)


def some_labels(labels: Sequence[object] | np.ndarray) -> str:
    first = labels[:5].tolist() if isinstance(labels, np.ndarray) else labels[:5]
    return quoted(first) + ", ..." * (len(labels) > 5)


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if not any(value is c or (isinstance(value, str) and value == c) for c in choices):
        raise ValueError(f"{name} must be one of {quoted(choices)}, not {value!r}.")


def check_count(name: str, value: Any, least: int = 1, most: float = np.inf) -> int:
    if not (is_number(value) and value == int(value) and value >= least):
        raise ValueError(f"{name} must be a whole number from {least}, not {value!r}.")
    if value > most:
        raise ValueError(f"{name} can be at most {most:,}, not {value:,}: that would not finish.")
    return int(value)


def is_number(value: object) -> bool:
    """One finite number, and no truth value."""
    is_real = isinstance(value, int | float | np.integer | np.floating)
    return is_real and not isinstance(value, bool) and bool(abs(value) < np.inf)  # type: ignore[arg-type]


def check_prob(prob: float) -> None:
    if not 0 < prob < 1:
        raise ValueError(f"prob must be between 0 and 1, not {prob}.")


def check_nu(nu: float) -> float:
    if isinstance(nu, bool) or not isinstance(nu, int | float | np.number):
        raise TypeError(f"nu must be one number from 0 to 1, not {nu!r}.")
    if not 0 <= nu <= 1:
        raise ValueError(f"nu weighs the squared bias and must be from 0 to 1, not {nu}.")
    return float(nu)


def as_names(names: str | Iterable[str] | None) -> tuple[str, ...]:
    """One name, several or none, as a tuple."""
    if names is None:
        return ()
    listed = [names] if isinstance(names, str) or hasattr(names, "owner") else list(names)
    return tuple(getattr(name, "name", name) for name in listed)


def read_path(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"expected the path of a file, not {type(path).__name__}.")
    path = Path(path).expanduser()
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Give the path of a file.")
    return path
