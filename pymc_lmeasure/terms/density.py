"""A log density on one unconstrained vector, with data and weights as inputs."""

from __future__ import annotations

import time
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from itertools import compress, product

import numpy as np
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.transforms import CircularTransform
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.shape import Shape, Shape_i

from pymc_lmeasure._graph import Batched, Program, stabilize, substitute
from pymc_lmeasure._graph.shortcuts import without_shortcuts
from pymc_lmeasure._threads import available_cores, in_threads
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.reading.priors import prior_centres

Data = tuple[np.ndarray, ...]  # one array per input; the first axis runs over problems

_BLOCK_ELEMENTS = 120_000  # (point, row) elements per call: 1 MB an array, to stay in cache
_MOST_POINTS = 2**14  # per call: a graph with no rows keeps a dozen such arrays alive at once
_WORTH_A_THREAD = 2e-3  # seconds for a block; quicker ones are mostly Python
_RELAXED = 0.02  # the power left to a prior: enough to give a mode where the data say nothing
_MOST_ALONE = 8  # a longer variable is one of random effects, whose modes are too many to list


class Density:
    """The priors of ``variables`` times some further terms, for many problems and points at once.

    ``terms`` are detached expressions of the graph's inputs and of ``inputs``. The object keeps
    no reference to the model, and can be pickled.
    """

    def __init__(
        self,
        graph: ModelGraph,
        variables: Sequence[Variable],
        terms: Sequence[Variable],
        inputs: Sequence[Variable] = (),
        flat: Collection[str] = (),
    ) -> None:
        """The variables that ``flat`` names get a flat prior in place of their own."""
        model, self.inputs = graph.model, list(inputs)
        self.names = [rv.name for rv in variables]
        for rv in variables:
            if not rv.dtype.startswith("float"):
                raise ValueError(
                    f"{rv.name!r} is discrete, and this needs continuous parameters. Sum it out "
                    "of the model, as pm.Mixture and lm.MixtureCure do."
                )
        is_circular = (
            isinstance(model.rvs_to_transforms.get(x), CircularTransform) for x in variables
        )
        self.periodic = list(compress(self.names, is_circular))
        holders = [graph.value_inputs[model.rvs_to_values[rv]] for rv in variables]
        edges = np.cumsum([0, *(int(np.prod(x.type.shape)) for x in holders)])
        self.size = int(edges[-1])
        self.slices = {n: slice(int(a), int(b)) for n, a, b in zip(self.names, edges, edges[1:])}
        self._shapes = [x.type.shape for x in holders]
        self._holders = holders
        self._natural = graph.with_values(model.replace_rvs_by_values(list(variables)))
        self._natural = [
            pt.specify_shape(x, graph.inputs[n].type.shape)
            for n, x in zip(self.names, self._natural)
        ]
        self._stored = [graph.inputs[name] for name in self.names]
        self._free = [graph.unconstrained(rv) for rv in variables]
        own = [rv for rv in variables if rv.name not in flat]
        prior = [model.logp(vars=own)] if own else []
        for rv in (x for x in variables if x.name in flat and model.rvs_to_transforms.get(x)):
            value = model.rvs_to_values[rv]
            prior.append(model.rvs_to_transforms[rv].log_jac_det(value, *rv.owner.inputs).sum())
        prior = graph.with_values(prior)
        rest = substitute([pt.sum(term) for term in terms], dict(zip(self._stored, self._natural)))
        self._parts = stabilize([pt.add(*prior, np.float64(0)), pt.add(*rest, np.float64(0))])
        self._log = pt.add(*self._parts)
        yielding = [rv for rv in own if prior_centres(rv)]
        self._yielding = graph.with_values([model.logp([rv], jacobian=False) for rv in yielding])
        self._centres = {rv.name: graph.detach(prior_centres(rv)) for rv in yielding}
        starts = make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies=model.rvs_to_initial_values,
            return_transformed=True,
        )
        self._starts = [starts[model.free_RVs.index(rv)] for rv in variables]

    def log(self, points: np.ndarray, data: Data) -> np.ndarray:
        """From points (problem, point, parameter) to (problem, point); NaN counts as -inf."""
        values = sum(self._in_blocks(*part, points, data, 1) for part in self._log_functions)
        return np.where(values < np.inf, values, -np.inf)[..., 0]

    def gradient(self, points: np.ndarray, data: Data) -> np.ndarray:
        return self._in_blocks(*self._gradient_function, points, data, self.size)

    def constrain(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """From (draw, parameter) to draws of the model's variables."""
        return dict(zip(self.names, self._constrain(*self._split(points))))

    def unconstrain(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        values = self._unconstrain(*(draws[name] for name in self.names))
        return np.hstack([x.reshape(len(x), -1) for x in values])

    def initial_point(self) -> np.ndarray:
        return np.concatenate([np.ravel(x) for x in Program([], self._starts)()]).astype(float)

    @cached_property
    def relaxed(self) -> Density | None:
        """With the priors that can give way to the data all but flat; None if there are none."""
        if not self._yielding:
            return None
        relaxed = Density.__new__(Density)
        vars(relaxed).update({k: x for k, x in vars(self).items() if not hasattr(Density, k)})
        [prior] = stabilize([self._parts[0] - (1 - _RELAXED) * pt.add(*self._yielding, 0.0)])
        relaxed._parts, relaxed._yielding = [prior, self._parts[1]], []
        relaxed._log = pt.add(*relaxed._parts)
        return relaxed

    def at_centres(self, points: np.ndarray) -> np.ndarray:
        """Each point with one such prior's variable at one of its peaks, as (point, start, ...)."""
        draws, starts = self.constrain(points), []
        centres = iter(self._centre_function(*draws.values()))
        for name, own in self._centres.items():
            values = draws[name]
            size = values[0].size
            alone = list(np.eye(size, dtype=bool)) if 1 < size <= _MOST_ALONE else []
            for centre, moved in product(
                [next(centres) for _ in own], [np.ones(size, bool), *alone]
            ):
                mixed = np.where(moved, centre.reshape(len(centre), -1), values.reshape(-1, size))
                starts.append(self.unconstrain(draws | {name: mixed.reshape(values.shape)}))
        return np.stack(starts, axis=1)

    def expression(self, point: Variable, inputs: Sequence[Variable]) -> Variable:
        """The log density as a graph of other variables."""
        parts = [point[at].reshape(shape) for at, shape in zip(self.slices.values(), self._shapes)]
        return substitute(
            [without_shortcuts(self._log)],
            dict(zip([*self._holders, *self.inputs], [*parts, *inputs])),
        )[0]

    def prepare(self) -> Density:
        """Build the functions now, so that copies of this object need not."""
        _ = self._log_functions, self._gradient_function, self._constrain
        if self.relaxed is not None:
            _ = self.relaxed.prepare(), self._centre_function, self._unconstrain
        return self

    @cached_property
    def _log_functions(self) -> list[tuple[Batched, int]]:
        """The prior is apart, since its many small steps can take far more points at a time."""
        return [self._batched([part], is_stable=True) for part in self._parts]

    @cached_property
    def _gradient_function(self) -> tuple[Batched, int]:
        return self._batched(pt.grad(self._log, self._holders, disconnected_inputs="ignore"))

    @cached_property
    def _constrain(self) -> Batched:
        return Batched(self._holders, self._natural)

    @cached_property
    def _centre_function(self) -> Batched:
        return Batched(self._stored, [x for own in self._centres.values() for x in own])

    @cached_property
    def _unconstrain(self) -> Batched:
        return Batched(self._stored, self._free)

    def _batched(self, outputs: list[Variable], is_stable: bool = False) -> tuple[Batched, int]:
        """A function, and how many points to give it at a time."""
        shapes = [(None, None)] * len(self._holders) + [(None, 1)] * len(self.inputs)
        leaves = (x for x in graph_inputs(outputs) if isinstance(x, Constant) or x in self.inputs)
        longest = max((max(getattr(x.type, "shape", ()), default=1) for x in leaves), default=1)
        widest, by_point = self.size, set(self._holders)
        for node in toposort(outputs):
            if not by_point.isdisjoint(node.inputs) and not isinstance(node.op, Shape | Shape_i):
                by_point.update(node.outputs)
                lengths = (n for x in node.outputs for n in getattr(x.type, "shape", ()))
                widest = max([widest, *(n or longest for n in lengths)])
        function = Batched([*self._holders, *self.inputs], outputs, shapes, is_stable)  # type: ignore[arg-type]
        return function, min(max(_BLOCK_ELEMENTS // widest, 4), _MOST_POINTS)

    def _split(self, points: np.ndarray) -> list[np.ndarray]:
        pairs = zip(self.slices.values(), self._shapes)
        return [points[..., at].reshape(*points.shape[:-1], *shape) for at, shape in pairs]

    def _in_blocks(
        self, function: Batched, at_once: int, points: np.ndarray, data: Data, n_values: int
    ) -> np.ndarray:
        n_problems, n_points = points.shape[:2]
        width = -(-n_points // -(-n_points // at_once))
        height = max(at_once // width, 1)
        result = np.empty((n_problems, n_points, n_values))

        @np.errstate(all="ignore")
        def fill(corner: tuple[int, int]) -> None:
            block = np.s_[corner[0] : corner[0] + height, corner[1] : corner[1] + width]
            column, own = 0, (values[block[0], None] for values in data)
            for output in function(*self._split(points[block]), *own):
                output = output.reshape(*output.shape[:2], -1)
                result[block][..., column : column + output.shape[2]] = output
                column += output.shape[2]

        corners = list(product(range(0, n_problems, height), range(0, n_points, width)))
        start = time.perf_counter()
        list(map(fill, corners[:1]))
        is_slow = time.perf_counter() - start > _WORTH_A_THREAD
        list(
            in_threads(fill, corners[1:], available_cores()) if is_slow else map(fill, corners[1:])
        )
        return result


def pick(data: Data, problems: np.ndarray | list[int]) -> Data:
    return tuple(values[problems] for values in data)
