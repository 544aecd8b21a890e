"""True values that do not mean what a user would take them to."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, toposort

from pymc_lmeasure._graph import Program, evaluate
from pymc_lmeasure._graph.linear import is_constant
from pymc_lmeasure._messages import quoted, warn
from pymc_lmeasure.terms.endpoint import Endpoint
from pymc_lmeasure.terms.model import Terms
from pymc_lmeasure.trials.generator import Protocol, TrialGenerator
from pymc_lmeasure.trials.resampling import columns_of
from pymc_lmeasure.trials.scenarios import Scenario

_RULED_OUT = 50.0  # a fall in the log prior density, as 10 standard deviations give


def check_idle(
    terms: Terms, scenarios: Sequence[Scenario], generators: Sequence[TrialGenerator]
) -> None:
    """Refuse scenarios that differ only in what no trial depends on, and warn of the rest."""
    seen, idle = dict[tuple, Scenario](), dict[str, None]()
    for scenario, generator in zip(scenarios, generators):
        own = [x for x in scenario.values if not _acts(terms, x, generator.names)]
        idle |= dict.fromkeys(x for x in own if not scenario.is_from_draws)
        acting = {name: x for name, x in scenario.values.items() if name not in own}
        parts = {"": acting, "data": scenario.data} | scenario.drifts
        key = tuple((n, name, x[name].tobytes()) for n, x in parts.items() for name in sorted(x))
        first = seen.setdefault(key, scenario)
        if differ := [
            x for x in own if not np.array_equal(first.values.get(x, ()), scenario.values[x])
        ]:
            raise ValueError(
                f"the scenarios {first.label!r} and {scenario.label!r} differ only in "
                f"{quoted(differ)}, on which no simulated trial depends. {_advice(terms, differ)}"
            )
    if idle:
        warn(f"truth gives {quoted(idle)}, on which no trial depends. {_advice(terms, [*idle])}")


def _acts(terms: Terms, name: str, needed: set[str]) -> bool:
    """A variable may also restate those that act, or be restated by them."""
    model = terms.model

    def sources(x: str) -> set[str]:
        found = ancestors([model[x]], blockers=model.free_RVs)
        return {y.name for y in found if y in model.free_RVs}

    return name in needed or sources(name) <= {x for own in needed for x in sources(own)}


def _advice(terms: Terms, names: Sequence[str]) -> str:
    weights = ancestors([x.a0 for x in terms.histories])
    if any(x.name in names for x in weights):
        return "A random a0 is learned in each trial; to vary it, build the model with a fixed one."
    if terms.histories:
        example = f"{names[0]}@{terms.histories[0].name}"
        return f"A history stays as observed, unless a column such as {example!r} draws it anew."
    return "Leave it out."


def check_balance(
    endpoint: Endpoint, source: Endpoint, scenario: Scenario, protocol: Protocol
) -> None:
    """An effect that the analysis leaves out biases it by these very rows' chance imbalance."""
    graph, count = endpoint.graph, len(endpoint.outcome)
    covariates: dict[str, list[np.ndarray]] = {}
    for node in toposort([x for x in endpoint.latent.owner.inputs if hasattr(x, "ndim")]):
        fixed = [x for x in node.inputs if getattr(x, "ndim", 0) and is_constant(x)]
        for values in (y for x in fixed if len(y := evaluate(x)) == count > 2):
            for name in graph.used_by(x for x in node.inputs if x not in fixed):
                covariates.setdefault(name, []).extend(values.reshape(count, -1).T.astype(float))
    judged = graph.used_by(graph.detach(protocol.judged))
    arms = [x for name in judged for x in covariates.get(name, ()) if np.ptp(x) > 0]
    if protocol.source is None:
        omitted = {
            f"the prior of {name!r} rules its true value out, which leaves it out. Its": own
            for name, own in covariates.items()
            if name not in judged and _is_ruled_out(endpoint, name, scenario)
        }
    else:
        known = np.column_stack([np.ones(count), columns_of(endpoint)])
        rest = (
            x
            for x in columns_of(source).T
            if (x - known @ np.linalg.lstsq(known, x)[0]).std() > 1e-6 * x.std()
        )
        omitted = {"generate= has an effect that the analysis leaves out. Its": list(rest)}
    for words, own in omitted.items():
        pairs = ((x, arm) for x in own for arm in arms if np.ptp(x) > 0)
        if gap := max(
            (abs(r) for x in pairs if 1e-6 < abs(r := np.corrcoef(x)[0, 1]) < 0.5), default=0
        ):
            warn(
                f"{words} covariate is the same in every trial and correlates with the arm by "
                f"{gap:.2g}, so the rates hold for this one imbalance, and not for a randomized "
                "trial. Pass resample=True."
            )


def _is_ruled_out(endpoint: Endpoint, name: str, scenario: Scenario) -> bool:
    graph = endpoint.graph
    if name not in scenario.values or graph.used_by(
        [prior := graph.distribution_of(graph.model[name])]
    ):
        return False
    true, value = scenario.values[name][0], graph.inputs[name]
    height = Program([value], [pt.sum(graph.log_density(prior, value))])
    return bool(height(0 * true)[0] - height(true)[0] > _RULED_OUT)
