import numpy as np
import pytest

from pymc_lmeasure.trials.posteriors import Posteriors


@pytest.fixture
def refitted(monkeypatch):
    """Gives the trials that were refitted, in order, and then each array of their data."""
    batches, refit = [], Posteriors.__call__
    monkeypatch.setattr(Posteriors, "__call__", lambda x, y: batches.append(y) or refit(x, y))

    def collect():
        places, *data = map(np.concatenate, zip(*((x.places, *x.data) for x in batches)))
        return [x[np.argsort(places)] for x in (places, *data)]

    return collect
