"""Draw random effects afresh from their prior, to predict for a new cluster."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_lmeasure._graph import Batched, Program
from pymc_lmeasure._messages import quoted
from pymc_lmeasure.distributions.as_law import family_of, law_of
from pymc_lmeasure.reading.model_graph import ModelGraph, free_ancestors
from pymc_lmeasure.reading.priors import is_improper


class Simulator:
    """Draws a detached random variable, given values of the graph's inputs and a generator."""

    def __init__(self, graph: ModelGraph, rv: Variable) -> None:
        self.names = graph.used_by([rv])
        generators = [x for x in ancestors([rv]) if isinstance(x.type, RandomType) and not x.owner]
        self._n_generators = len(generators)
        self._program = Program([*(graph.inputs[name] for name in self.names), *generators], [rv])

    def __call__(self, values: Mapping[str, np.ndarray], rng: np.random.Generator) -> np.ndarray:
        generators = [np.random.default_rng(rng.integers(2**62)) for _ in range(self._n_generators)]
        return np.asarray(self._program(*(values[name] for name in self.names), *generators)[0])


class NewClusters:
    """Repeats each draw, giving every copy new values of some effects.

    An effect with a quantile function gets one value from each of equally likely strata, which
    removes nearly all the noise of simulation. Any other effect is simply simulated.
    """

    REPEATS = 32

    def __init__(self, graph: ModelGraph, names: Sequence[str], repeats: int = REPEATS) -> None:
        self._repeats = repeats
        self._effects: list[tuple[str, tuple[int, ...], list[str], Simulator | Batched]] = []
        for rv in _effects(graph.model, names):
            prior, shape = graph.distribution_of(rv), graph.inputs[rv.name].type.shape
            level = pt.tensor(shape=shape)
            try:
                [quantile] = graph.detach([_quantile(prior, level)])
            except (NotImplementedError, TypeError):
                self._effects.append((rv.name, shape, [], Simulator(graph, prior)))
                continue
            parents = graph.used_by([quantile])
            inputs = [level, *(graph.inputs[name] for name in parents)]
            self._effects.append((rv.name, shape, parents, Batched(inputs, [quantile])))

    def __call__(
        self, draws: Mapping[str, np.ndarray], seeds: Iterable[Sequence[int]]
    ) -> dict[str, np.ndarray]:
        repeats = self._repeats
        generators = [np.random.default_rng(seed) for seed in seeds]
        result = {name: np.repeat(values, repeats, axis=0) for name, values in draws.items()}
        for name, shape, parents, source in self._effects:
            if isinstance(source, Simulator):
                values = [
                    source({k: x[i] for k, x in result.items()}, generators[i // repeats])
                    for i in range(len(generators) * repeats)
                ]
                result[name] = np.array(values)
            else:
                levels = np.concatenate([_strata(rng, repeats, shape) for rng in generators])
                result[name] = source(levels, *(result[parent] for parent in parents))[0]
                if np.isnan(result[name]).any():
                    raise ValueError(
                        f"PyMC's quantile function for {name!r} gives NaN, so it cannot be drawn "
                        "anew. Write it as a function of a standard normal, and marginalize that."
                    )
        return result


def _quantile(prior: Variable, level: Variable) -> Variable:
    if family_of(prior) == "TruncatedNormalRV":  # PyMC's is NaN in places
        return law_of(prior).inverse(-pt.log1p(-level))
    return pm.icdf(prior, level, warn_rvs=False)


def _strata(rng: np.random.Generator, count: int, shape: tuple[int, ...]) -> np.ndarray:
    order = np.broadcast_to(np.arange(count).reshape(-1, *[1] * len(shape)), (count, *shape))
    return (rng.permuted(order, axis=0) + rng.random(order.shape)) / count


def _effects(model: pm.Model, names: Sequence[str]) -> list[Variable]:
    free = {rv.name for rv in model.free_RVs}
    for name in set(names) - free:
        if f"{name}_offset" in free:
            raise ValueError(f"{name!r} is built from '{name}_offset'. Marginalize that instead.")
        behind = (
            free_ancestors(model, [model[name]]) if name in model.named_vars else model.free_RVs
        )
        raise ValueError(
            f"marginalize takes free variables, and {name!r} is not one. Name the random effect "
            f"itself, among {quoted(rv.name for rv in behind)}. For several models, pass a "
            "dict by model."
        )
    effects = [rv for rv in model.free_RVs if rv.name in names]
    for rv in effects:
        if is_improper(rv):
            raise ValueError(f"{rv.name!r} has an improper prior, so it cannot be drawn afresh.")
    return effects


def draw_forward(
    graph: ModelGraph,
    variables: Sequence[Variable],
    count: int,
    rng: np.random.Generator,
    given: dict[str, np.ndarray] | None = None,
) -> dict[str, np.ndarray]:
    """Draws of variables from their priors, parents first, added to any that are given."""
    draws, wanted = dict(given or {}), {rv.name for rv in variables}
    for name in [rv.name for rv in graph.model.free_RVs if rv.name in wanted - set(draws)]:
        prior = graph.distribution_of(graph.model[name])
        if graph.used_by([prior]):
            one = Simulator(graph, prior)
            values = [one({n: draws[n][i] for n in one.names}, rng) for i in range(count)]
            draws[name] = np.array(values)
        else:
            draws[name] = Simulator(graph, graph.resized(prior, (count,), expand=True))({}, rng)
    return draws
