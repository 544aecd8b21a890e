"""The groups of keywords that many calls share, with their defaults."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from inspect import Parameter, signature
from typing import Any, TypedDict, TypeVar

from pymc_lmeasure._threads import using_cores

_Function = TypeVar("_Function", bound=Callable[..., Any])
# Any other is None.
_DEFAULTS = {"transform": "auto", "horizon": "auto", "loss": "quadratic", "weight_by_draw": False}
_DEFAULTS |= {"variance_floor": 0.0, "random_seed": 0, "method": "auto", "progressbar": True}


class Times(TypedDict, total=False):
    """``TimeToEvent`` documents these and the next."""

    observed: Any
    time: Any
    event: Any
    left: Any
    right: Any


class OutcomeRows(Times, total=False):
    entry: Any
    subject: Any


class _Variables(TypedDict, total=False):
    var_names: Any
    marginalize: Any
    prior_potentials: Any
    random_seed: Any
    cores: int | None


class Reading(_Variables, total=False):
    """Which variables are read, and how. ``compute_predictive`` documents these and the next."""

    response: Any


class Scoring(Reading, total=False):
    transform: Any
    horizon: Any
    loss: Any
    weight: Any
    link: Any
    weight_by_draw: Any
    variance_floor: Any


class Simulating(_Variables, total=False):
    """``calibrate`` documents these."""

    method: str
    executor: Any
    checkpoint: Any
    progressbar: bool


class Calibrating(Scoring, Simulating, total=False):
    pass


def defaults(group: type) -> dict[str, Any]:
    return {name: _DEFAULTS.get(name) for name in group.__annotations__}


def with_keywords(group: type) -> Callable[[_Function], _Function]:
    """Show a group in a function's signature, pass all of it, and keep the work to ``cores``."""

    def decorate(function: _Function) -> _Function:
        own, usual = signature(function), defaults(group)
        shared = (Parameter(name, Parameter.KEYWORD_ONLY, default=x) for name, x in usual.items())
        whole = own.replace(parameters=[*list(own.parameters.values())[:-1], *shared])

        @wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            for name in keywords.keys() - whole.parameters.keys():
                owner = function.__qualname__.partition(".")[0]
                raise TypeError(f"{owner}() got an unexpected keyword argument {name!r}")
            keywords = usual | keywords
            with using_cores(keywords.pop("cores", None)):
                return function(*arguments, **keywords)

        call.__signature__ = whole  # type: ignore[attr-defined]
        return call  # type: ignore[return-value]

    return decorate
