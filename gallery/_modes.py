"""A posterior mode as a dict, in any version of PyMC."""

import inspect

import pymc as pm


def mode_of(model):
    known = inspect.signature(pm.find_MAP).parameters
    options = {name: False for name in ("return_inferencedata", "jitter") if name in known}
    return pm.find_MAP(model=model, progressbar=False, tol=1e-12, **options)
