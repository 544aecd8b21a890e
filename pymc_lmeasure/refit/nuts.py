"""NUTS on a density, compiled once for all its data sets."""

from __future__ import annotations

import threading
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm

from pymc_lmeasure._compat import effective_size
from pymc_lmeasure.refit.result import Refit
from pymc_lmeasure.terms.density import Data, Density

_COMPILING = threading.Lock()
_JITTER = 0.1  # nutpie starts within 1 of the origin, which this brings close to the given start
_TUNE = 400  # nutpie's own default
_MAX_DEPTH = 8  # bounds the time that an absurd data set can take


class Nuts:
    def __init__(self, density: Density) -> None:
        self._density = density
        self._compiled: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {"_density": self._density, "_compiled": None}

    def __call__(self, start: np.ndarray, data: Data, draws: int, seed: int) -> Refit | None:
        """One chain for one problem, or None if it cannot start or move."""
        # A parameter that nothing informs has no slope anywhere, and nutpie panics at that.
        near = start + _JITTER * np.random.default_rng(seed).uniform(-1, 1, (1, 4, len(start)))
        if (self._density.gradient(near, data) == 0).all(axis=1).any():
            return None
        import nutpie  # slow to import, and often not needed

        values = {f"input_{i}": np.ascontiguousarray(x[0]) for i, x in enumerate(data)}
        with _COMPILING:
            if self._compiled is None:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Numba will use object mode")
                    self._compiled = nutpie.compile_pymc_model(
                        self._model(values), freeze_model=False
                    )
        sampler = None
        try:
            sampler = nutpie.sample(
                self._compiled.with_data(start=np.ascontiguousarray(start), **values),
                draws=draws,
                tune=_TUNE,
                chains=1,
                cores=1,
                seed=seed,
                maxdepth=_MAX_DEPTH,
                save_warmup=False,
                progress_bar=False,
                return_raw_trace=True,  # an ArviZ object is slow to make
                blocking=False,  # or nutpie would swallow Ctrl-C, and return the draws so far
            )
            [trace], [statistics] = sampler.wait().get_arrow_trace()
        except RuntimeError:
            return None
        except KeyboardInterrupt:
            if sampler is not None:
                with suppress(RuntimeError, ValueError):  # it had finished
                    sampler.cancel()
            raise
        except BaseException as error:
            if type(error).__name__ != "PanicException":  # Rust's, which cannot be imported
                raise
            return None
        offsets = np.array(trace.column("offset").to_pylist())
        points = start + _JITTER * offsets[-draws:]
        if not (np.isfinite(points.std(axis=0)) & (np.ptp(points, axis=0) > 0)).all():
            return None
        # The full estimate is slow, so make it only for the parameters that move most slowly.
        roughness = np.diff(points, axis=0).var(axis=0) / points.var(axis=0)
        ess = min(effective_size(points[None, :, i]) for i in np.argsort(roughness)[:2])
        divergent = float(statistics.column("diverging").to_numpy()[-draws:].mean())
        return Refit("nuts", points, np.full(draws, -np.log(draws)), ess, divergent=divergent)

    def _model(self, values: dict[str, np.ndarray]) -> pm.Model:
        size = self._density.size
        with pm.Model(model=None) as model:
            start = pm.Data("start", np.zeros(size), shape=(size,))
            inputs = [pm.Data(name, x, shape=x.shape) for name, x in values.items()]
            point = start + _JITTER * pm.Flat("offset", shape=size)
            pm.Potential("density", self._density.expression(point, inputs))
        return model
