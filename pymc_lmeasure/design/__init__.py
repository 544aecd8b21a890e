"""Closed forms for the design of a trial, with no sampling.

A log hazard ratio is that of treatment to control: below 0 favours treatment.
"""

from pymc_lmeasure.design.belief import NormalBelief
from pymc_lmeasure.design.boundaries import boundaries
from pymc_lmeasure.design.events import ErrorRates, lee_zelen, schoenfeld_events
from pymc_lmeasure.design.interval_size import interval_sample_size
from pymc_lmeasure.design.monitoring import false_positive_rate, handicap
from pymc_lmeasure.design.trial import NormalTrial

__all__ = [
    "ErrorRates",
    "NormalBelief",
    "NormalTrial",
    "boundaries",
    "false_positive_rate",
    "handicap",
    "interval_sample_size",
    "lee_zelen",
    "schoenfeld_events",
]
