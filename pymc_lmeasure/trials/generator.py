"""How the trials of some scenarios come about: their true values, patients and histories."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_lmeasure._messages import naming, quoted, warn
from pymc_lmeasure.borrowing.parameters import one_number
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.data.times import latest
from pymc_lmeasure.data.visits import Subjects
from pymc_lmeasure.laws.categories import Labelled
from pymc_lmeasure.reading.laws_by_draw import LawsByDraw
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.reading.new_clusters import draw_forward
from pymc_lmeasure.simulation.censoring import StudyDesign
from pymc_lmeasure.simulation.patients import (
    InterimData,
    Patients,
    Values,
    binomial_of,
    category_shares,
    patients_of,
)
from pymc_lmeasure.simulation.subjects import Measured, SubjectDraws
from pymc_lmeasure.terms.endpoint import Endpoint
from pymc_lmeasure.terms.model import Terms
from pymc_lmeasure.trials.cells import arms
from pymc_lmeasure.trials.course import CalendarCourse, Look, SequentialCourse, TrialData
from pymc_lmeasure.trials.resampling import Resampler, read_arms
from pymc_lmeasure.trials.roles import (
    as_drawn,
    check_alike,
    check_changes,
    check_simulable,
    counterparts,
    runs_in_time,
    trial_rows,
    with_markers,
)
from pymc_lmeasure.trials.scenarios import Scenario
from pymc_lmeasure.trials.schedule import Schedule

_MOST_TOTALS = 8  # so few rows are more likely the totals of arms than patients


@dataclass(frozen=True, eq=False)
class Protocol:
    """What all the scenarios share."""

    schedule: Schedule
    judged: list[Variable]  # one for each rule
    var_names: tuple[str, ...]
    marginalize: tuple[str, ...]
    interim: Mapping[str, InterimData]  # by variable; empty unless the trial is under way
    labels: Sequence[str] = ()  # of what is judged
    source: Terms | None = None  # what generates the data, if not the analysis model
    resample: Any = False
    subjects: Subjects | None = None  # of a trial under way, if they have visits


class SimulatedTrials(NamedTuple):
    """Some consecutive trials of one scenario."""

    looks: list[Look]
    histories: dict[str, TrialData]
    true: np.ndarray  # (trial, rule); NaN where the scenario does not say
    patients: np.ndarray | None  # (trial, place): the row that each was drawn from, if any
    weights: dict[str, np.ndarray]  # (trial, row), for each history whose are found again
    markers: dict[str, Measured]  # by variable, where its subjects have visits


class TrialGenerator:
    """It serves every scenario that names the same variables and data as the one given."""

    def __init__(self, terms: Terms, scenario: Scenario, protocol: Protocol) -> None:
        self._afresh = protocol.marginalize
        names = protocol.var_names or [x.name for x in terms.observed]
        if not (names := [x for x in names if x not in with_markers(terms, scenario.drifts)]):
            raise ValueError("every observed variable is named as a history, so there is no trial.")
        self.endpoints = trial_rows(terms, names)
        source = protocol.source or terms
        own = [x for x in scenario.data if source is terms or x not in source.model.named_vars]
        check_changes(terms, terms.standing_for(self.endpoints), own, scenario.drifts)
        if source is terms:
            true = for_scenario(terms, scenario, scenario.values)
            self.sources = trial_rows(true, names)
        else:
            true = for_scenario(for_scenario(source, scenario), scenario, scenario.values)
            self.sources = counterparts(self.endpoints, true, scenario.drifts)
        self.is_timed = runs_in_time([*self.endpoints, *self.sources], protocol.schedule)
        edges = np.cumsum([0, *(len(x.outcome) for x in self.endpoints)])
        self.rows = [slice(*ends) for ends in zip(edges, edges[1:])]
        self._graph, given = true.graph, {*scenario.values, *self._afresh}
        self._check_afresh(given)
        self.resampler = self._resampler(terms, protocol)
        covariates = {x.name for x in self.resampler.source.inputs} if self.resampler else set()
        self._patients, interim = list[Patients | SubjectDraws](), []
        for x, own_source in zip(self.endpoints, self.sources):
            with naming(x.name, "variable"):
                check_simulable(x)
                check_simulable(own_source)
                interim.append(protocol.interim.get(x.name) or InterimData.nothing(len(x.outcome)))
                rows = self.resampler.source.endpoint if self.resampler else own_source
                self._patients.append(
                    SubjectDraws(rows, protocol.subjects)
                    if rows.part
                    else Patients(rows, interim[-1])
                )
            _check_given(x.name, self._patients[-1].names, given | covariates, true.model)
        self._arms = [_arms_of(x) for x in self.endpoints]
        self._course = self._course_for(protocol, InterimData(*map(np.concatenate, zip(*interim))))
        self._histories = {
            name: _RedrawnHistory(terms, source, scenario, name, given) for name in scenario.drifts
        }
        self._true = [_if_given(self._graph, _named(true, x), given) for x in protocol.labels]
        if scenario.declared:
            self._declare(for_scenario(terms, scenario, scenario.declared), scenario, protocol)
        self.origins = {x.name: y for x, y in zip(self.endpoints, self.sources)}
        self.origins |= {name: x.source for name, x in self._histories.items()}
        # Whatever a trial, or the truth that it is judged against, depends on.
        users: list[Any] = [*self._patients, *self._histories.values(), *filter(None, self._true)]
        priors = [self._graph.distribution_of(self._graph.model[x]) for x in self._afresh]
        self.names = {x for user in users for x in user.names} - {*self._afresh, *covariates}
        self.names -= set(scenario.declared)
        self.names |= set(self._graph.used_by(priors))

    def _resampler(self, terms: Terms, protocol: Protocol) -> Resampler | None:
        if protocol.resample is False:
            return None
        if len(self.endpoints) > 1:
            raise ValueError("resample= needs all the patients in one variable, a row for each.")
        arms = read_arms(self.endpoints[0], protocol.resample, protocol.judged[0])
        found = Resampler(self.endpoints[0], self.sources[0], terms.histories, arms)
        if found.reweightings and terms.normalizers:
            raise ValueError(
                "the normalized power prior's C(a0) was computed with the weights as they are. Fix "
                "a0, or keep the weights by passing weights.to_numpy()."
            )
        return found

    def _declare(self, terms: Terms, scenario: Scenario, protocol: Protocol) -> None:
        """The generating model lacks the rule's variable, and ``truth`` says what it stands at."""
        found = [_if_given(terms.graph, x, set(scenario.declared)) for x in protocol.judged]
        if idle := set(scenario.declared) - {name for x in filter(None, found) for name in x.names}:
            raise ValueError(
                f"truth gives {quoted(idle)}, which generate= lacks and no rule is about. Name the "
                "generating model's variables."
            )
        self._true = [x or y for x, y in zip(found, self._true)]

    def _check_afresh(self, given: set[str]) -> None:
        graph, free = self._graph, [rv.name for rv in self._graph.model.free_RVs]
        for name in self._afresh:
            if name not in free:
                raise ValueError(f"marginalize names {name!r}, but the free variables are {free}.")
            _check_given(name, graph.used_by([graph.distribution_of(graph.model[name])]), given)

    def _course_for(
        self, protocol: Protocol, interim: InterimData
    ) -> CalendarCourse | SequentialCourse:
        if self.is_timed:
            return CalendarCourse(protocol.schedule, interim)
        patients = np.concatenate([patients_of(x) for x in self.endpoints])
        if (
            protocol.schedule.looks
            and len(patients) <= _MOST_TOTALS
            and not all(binomial_of(x) or category_shares(x) is not None for x in self.endpoints)
        ):
            warn(
                "a look takes each row of a count or a measurement for one patient, and there are "
                f"only {len(patients)}. If they are the totals or means of arms, a look sees some "
                "arms whole and others not at all, and the rates are wrong. Give each patient "
                "a row."
            )
        order = [rows.start + np.lexsort(x.T[::-1]) for rows, x in zip(self.rows, self._arms)]
        return SequentialCourse(protocol.schedule, interim, patients, np.concatenate(order))

    def simulate(
        self, scenario: Scenario, draws: np.ndarray, rng: np.random.Generator
    ) -> SimulatedTrials:
        """One trial for each of the scenario's ``draws``."""
        values, count = _picked(scenario.values, draws), len(draws)
        if self._afresh:
            values = {name: x.repeat(count // len(x), axis=0) for name, x in values.items()}
            values = {name: x for name, x in values.items() if name not in self._afresh}
            effects = [self._graph.model[name] for name in self._afresh]
            values = draw_forward(self._graph, effects, count, rng, values)
        streams, outcomes = rng.spawn(1 + len(self._patients) + len(self._histories)), []
        rows, covariates, weights, markers = None, {}, {}, {}
        if self.resampler is not None:
            covariates = self.resampler.source(rows := self.resampler(count, rng.spawn(1)[0]))
            weights = {name: x(rows) for name, x in self.resampler.reweightings.items()}
        for x, patients in zip(self.endpoints, self._patients):
            with naming(x.name, "variable"):
                drawn = patients(values | covariates, count, streams.pop())
            if isinstance(drawn, Measured):
                markers[x.name], drawn = drawn, drawn.times
            outcomes.append(drawn)
        if self.is_timed and min(x.min() for x in outcomes) < 0:
            raise ValueError("the outcome can be negative, so it is no event time for a schedule.")
        looks, histories = self._course(np.hstack(outcomes), streams.pop()), {}
        self._check_follow_up(looks[-1].seen)
        for name, history in self._histories.items():
            with naming(name, "history"):
                own = values | _picked(scenario.drifts[name], draws)
                histories[name], measured = history(own, count, streams.pop())
            if measured is not None:
                markers[name] = measured
        values = {"": np.empty(count)} | values | scenario.declared
        true = [np.nan if x is None else x(values)[1][0] for x in self._true]
        by_rule = np.column_stack([np.broadcast_to(x, count) for x in true])
        return SimulatedTrials(looks, histories, by_rule, rows, weights, markers)

    def _check_follow_up(self, seen: TrialData) -> None:
        for own, source, rows in zip(self.endpoints, self.sources, self.rows):
            last = min((x.outcome.last_follow_up for x in (own, source) if x.part), default=np.inf)
            if (reached := seen.values[:, rows].max()) > latest(last):
                raise ValueError(
                    f"a patient is followed for {reached:.4g}, but the times and visits of "
                    f"{own.name!r} end at {last:.4g}. Build the JointModel with the planned ones, "
                    "or give lm.Schedule a follow_up=."
                )

    def events(self, seen: TrialData) -> tuple[np.ndarray, np.ndarray]:
        """By trial: their number, and whether some arm or level has none. NaN for a measurement."""
        counts, is_lacking = np.zeros(len(seen.values)), np.zeros(len(seen.values), bool)
        for x, rows, groups in zip(self.endpoints, self.rows, self._arms):
            is_count = x.law is not None and x.law.discrete and not isinstance(x.law, Labelled)
            if not (self.is_timed or is_count):
                return counts + np.nan, is_lacking
            totals = (seen.is_exact if self.is_timed else seen.values)[:, rows] @ (1.0 * groups)
            counts, is_lacking = counts + totals[:, 0], is_lacking | (totals == 0).any(axis=1)
        return counts, is_lacking


class _RedrawnHistory:
    """An earlier study, drawn anew and censored as it was."""

    def __init__(
        self, terms: Terms, source: Terms, scenario: Scenario, name: str, given: set[str]
    ) -> None:
        drift = scenario.drifts[name]
        with naming(name, "history"):
            source = source if source is terms else for_scenario(source, scenario)
            endpoint = for_scenario(source, scenario, scenario.values | drift)[name].endpoint
            if name not in [x.name for x in terms.all]:
                raise ValueError("the analysis model has no study of this name.")
            if (observed := terms[name].endpoint).dependents:
                raise ValueError(f"a marker is drawn with its event. Write @{observed.event.name}.")
            check_alike(observed, endpoint)
            check_simulable(observed)
            seen = observed.outcome.in_known_order()
            self._last = observed.outcome.last_follow_up if observed.part else np.inf
            if observed.part and self._last > latest(endpoint.outcome.last_follow_up):
                raise ValueError("its times and visits in generate= end before its own do.")
            self._patients = (
                SubjectDraws(as_drawn(endpoint))
                if endpoint.part
                else Patients(endpoint, InterimData.nothing(len(seen)))
            )
            if idle := [x for x in drift if x not in self._patients.names]:
                raise ValueError(
                    f"its distribution follows from {quoted(self._patients.names)}, so "
                    f"{quoted(idle)} would change nothing."
                )
        _check_given(name, self._patients.names, given | set(drift))
        self.names = [x for x in self._patients.names if x not in drift]
        self.source = endpoint
        self._seen, self._designs = seen, dict[int, StudyDesign]()
        self._counts = patients_of(endpoint)

    def __call__(
        self, values: Values, count: int, rng: np.random.Generator
    ) -> tuple[TrialData, Measured | None]:
        drawn = self._patients(values, count, rng)
        measured, outcomes = (drawn, drawn.times) if isinstance(drawn, Measured) else (None, drawn)
        seen = outcomes if self._last == np.inf else outcomes.clip(max=self._last)  # as visits end
        if not self._seen.exact.all():
            if count not in self._designs:  # copies of a study, end to end, are censored as it is
                self._designs[count] = StudyDesign(Outcome.joined([self._seen] * count), True)
            seen = self._designs[count].censor(outcomes.ravel(), rng)[0].reshape(outcomes.shape)
        if np.isinf(seen).any():
            raise ValueError("it has no censored row to show when follow-up ends for the cured.")
        counts = np.broadcast_to(self._counts, seen.shape)
        return TrialData(seen, seen == outcomes, counts), measured


def _picked(values: Values, draws: np.ndarray) -> Values:
    return {name: x[draws] if len(x) > 1 else x for name, x in values.items()}


def _check_given(name: str, needed: Sequence[str], given: set[str], model: Any = None) -> None:
    if missing := [x for x in needed if x not in given]:
        if (
            derived := [x.name for x in model.deterministics if x.name in given - {*needed}]
            if model
            else []
        ):
            raise ValueError(
                f"truth gives {quoted(derived)}, which {name!r} is not computed from. Give "
                f"{quoted(missing)}, or write the model so that the outcome uses those others."
            )
        raise ValueError(
            f"truth omits {quoted(missing)}, on which {name!r} depends. Give a true value. To draw "
            "a random effect anew in each trial, name it in marginalize=. To keep historical data "
            "as they are, name only the trial's own in var_names=."
        )


def _named(terms: Terms, label: str) -> Variable | None:
    try:
        return one_number(terms.model, label)
    except ValueError:  # a generating model need not have it
        return None


def _if_given(graph: ModelGraph, expression: Variable | None, given: set[str]) -> LawsByDraw | None:
    if expression is None:
        return None
    detached = graph.detach([expression])
    return LawsByDraw(graph, [], detached) if set(graph.used_by(detached)) <= given else None


def _arms_of(endpoint: Endpoint) -> np.ndarray:
    binary = binomial_of(endpoint)
    parameters = [binary[0]] if binary else endpoint.law.parameters if endpoint.law else []
    return arms(parameters, len(endpoint.outcome))


def for_scenario(terms: Terms, scenario: Scenario, true: Collection[str] = ()) -> Terms:
    """With its data, and with an input for each Deterministic that has a ``true`` value."""
    model, made = terms.model, [name for name in true if name not in terms.graph.inputs]
    if not made and (true or not scenario.data):
        return terms
    graph = ModelGraph(model, made) if made else terms.graph
    data = {
        model[name]: pt.constant(x) for name, x in scenario.data.items() if name in model.named_vars
    }
    return Terms(graph.replacing(data), [x.name for x in terms.prior])
