"""One small study, and the many ways in which it can be written down."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from pymc.model.transform.optimization import freeze_dims_and_data

import pymc_lmeasure as lm
from pymc_lmeasure._compat import get_group, make_fit, read_fit
from tests.helpers import by_subtraction, sample

N, COVARIATES = 48, ["arm", "age"]


def _rows(seed):
    """In quarters of a year, so that many times are tied."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"arm": 1.0 * (np.arange(N) % 2), "age": rng.normal(size=N)})
    times = np.ceil(4 * rng.weibull(1.4, N) * np.exp(0.6 * rows["arm"] - 0.3 * rows["age"])) / 4
    limits = rng.choice([1.0, 1.5, 2.5], N)
    rows = rows.assign(
        time=np.minimum(times, limits), event=times <= limits, centre=np.arange(N) // 2
    )
    return rows.assign(given=rng.choice([0, 0.25], N), lost=~rows["event"] & (limits < 2))


TRIAL, HISTORY = _rows(0), _rows(1)
CONTAINERS = {
    "array": lambda x: x.to_numpy(),
    "list": lambda x: x.tolist(),
    "Series": lambda x: x,
    "DataArray": lambda x: xr.DataArray(x.rename_axis("patient")),
    "polars": lambda x: pytest.importorskip("polars").Series(x.tolist()),
    "pm.Data": lambda x: x.to_numpy(),
}


@dataclass(frozen=True)
class Study:
    """Its models are "both", "age" (without the arm), "borrowing" and "frailty"."""

    container: str = "array"
    form: str = "TimeToEvent"
    unit: float = 1.0
    is_permuted: bool = False
    is_shuffled: bool = False  # whatever has labels comes in another order
    is_rounded: bool = False
    has_scalars: bool = False
    copy: str | None = None
    is_reopened: bool = False

    @cached_property
    def order(self):
        if self.form == "by arm":
            return np.argsort(TRIAL["arm"].to_numpy(), kind="stable")
        return np.random.default_rng(2).permutation(N) if self.is_permuted else np.arange(N)

    @cached_property
    def rows(self):
        return self._written(TRIAL.iloc[self.order]).rename(index="p{}".format)

    def _written(self, rows):
        time = self.unit * rows["time"]
        time = by_subtraction(time) if self.is_rounded else time
        return rows.assign(time=time, given=self.unit * rows["given"])

    def column(self, name):
        """As an argument of a call, beside a model that has its own rows."""
        own = (
            self.rows[name].sample(frac=1, random_state=0) if self.is_shuffled else self.rows[name]
        )
        return CONTAINERS[self.container](own)

    def outcome(self, rows=None, prefix=None):
        rows = self.rows if rows is None else rows
        found = {x: CONTAINERS[self.container](rows[x]) for x in ("time", "event")}
        if prefix is not None and self.container == "pm.Data":
            found = {x: pm.Data(prefix + x, 1 * values) for x, values in found.items()}
        return found | ({"entry": 0.0} if prefix is not None and self.has_scalars else {})

    def table(self, rows):
        if self.container == "polars":
            return pytest.importorskip("polars").DataFrame(rows.to_dict("list"))
        if self.container == "Series":
            return rows
        columns = {name: CONTAINERS[self.container](x) for name, x in rows.items()}
        is_constant = self.has_scalars & (rows.nunique() == 1)
        return columns | {name: rows[name].iloc[0] for name in rows if is_constant[name]}

    def by_patient(self, values):
        """From the order of this study's rows, along the last axis, to that of the trial's."""
        return np.asarray(values)[..., np.argsort(self.order)]

    @cache  # noqa: B019
    def built(self, name):
        """The model, the fit, and the keywords that say what to read."""
        model, keywords = (self._by_bambi if self.form == "Bambi" else self._by_pymc)(name)
        draws = _draws(name).copy()
        draws["Intercept"] = draws["Intercept"] + np.log(self.unit)
        if self.form == "Bambi":
            effects = draws["b"].to_dataset("covariate")
            draws = (
                draws.drop_dims("covariate").merge(effects).assign_attrs(modeling_interface="bambi")
            )
            return model, make_fit(posterior=draws), keywords
        if model.deterministics:
            draws = pm.compute_deterministics(
                draws, model=model, merge_dataset=True, progressbar=False
            )
        groups = {
            "posterior": draws.isel(covariate=slice(None, None, -1)) if self.is_shuffled else draws,
            "observed_data": _as_group(pm.backends.arviz.find_observations(model)),
            "constant_data": _as_group(pm.backends.arviz.find_constants(model)),
        }
        fit = make_fit(**groups)
        if self.is_reopened:
            with TemporaryDirectory() as folder:
                lm.compute_predictive(fit, model=model).to_netcdf(
                    f"{folder}/fit.nc", engine="h5netcdf"
                )
                fit = read_fit(f"{folder}/fit.nc")
        copy = {None: lambda x: x, "copied": pm.Model.copy, "frozen": freeze_dims_and_data}
        return copy[self.copy](model), fit, keywords

    def _by_pymc(self, name):
        used, rows, keywords = COVARIATES[name == "age" :], self.rows, {}
        with pm.Model(coords={"covariate": used}) as model:
            level, shape = pm.Normal("Intercept", np.log(self.unit), 0.5), pm.Gamma("alpha", 10, 8)
            b = pm.Normal("b", 0, 0.5, dims="covariate")

            def law(columns, rows=slice(None)):
                mean = pt.exp(level + sum(b[i] * columns[x] for i, x in enumerate(used)))[rows]
                return pm.Weibull.dist(shape, mean / pt.gamma(1 + 1 / shape))

            columns = {x: pm.Data(x, rows[x].to_numpy()) for x in used}
            dist, (time, event) = law(columns), rows[["time", "event"]].to_numpy(float).T
            if name == "frailty":
                centres = CONTAINERS[self.container](rows["centre"])
                dist = lm.GammaFrailty.dist(dist, pm.Gamma("variance", 4, 10), centres)
            if self.form == "by arm":
                keywords = {"var_names": ["t0", "t1"]}
                for i, part in enumerate(np.split(np.arange(N), 2)):
                    lm.TimeToEvent(
                        f"t{i}", law(columns, part), **self.outcome(rows.iloc[part], str(i))
                    )
            elif self.form == "pm.Censored":
                pm.Censored("t", dist, None, np.where(event, np.inf, time), observed=time)
            elif self.form == "Response":
                keywords = {"response": lm.Response(dist, **self.outcome())}
                alive = pt.log1mexp(pm.logcdf(dist, time))
                pm.Potential("t", pt.where(event, pm.logp(dist, time), alive))
            else:
                lm.TimeToEvent("t", dist, **self.outcome(prefix=""))
            if name == "borrowing":
                earlier = self._written(HISTORY)
                past = law({x: earlier[x].to_numpy() for x in used})
                lm.PowerPrior("earlier", past, a0=0.5, **self.outcome(earlier, "earlier_"))
        return model, keywords

    def _by_bambi(self, name):
        bambi, used = pytest.importorskip("bambi"), COVARIATES[name == "age" :]
        priors = {x: bambi.Prior("Normal", mu=0, sigma=0.5) for x in ("Intercept", *used)}
        priors["alpha"] = bambi.Prior("Gamma", alpha=10, beta=8)
        rows = self.rows.assign(status=np.where(self.rows["event"], "none", "right"))
        options = {"family": "weibull", "priors": priors, "center_predictors": False, "link": "log"}
        model = bambi.Model(f"censored(time, status) ~ {' + '.join(used)}", rows, **options)
        model.build()
        return model, {}


def _as_group(values):
    arrays = {name: np.atleast_1d(x) for name, x in values.items()}
    return xr.Dataset({name: (f"{name}_dim_0", x) for name, x in arrays.items()})


@cache
def _draws(name):
    model = PLAIN._by_pymc(name)[0]
    fit = sample(model, 400, tune=400, nuts_sampler="nutpie")
    return get_group(fit, "posterior")[[x.name for x in model.free_RVs]].drop_attrs()


PLAIN = Study()
VARIATIONS = {
    "permuted rows": Study(is_permuted=True),
    "shuffled labels": Study("Series", is_shuffled=True),
    **{name: Study(name) for name in CONTAINERS if name != "array"},
    "scalars": Study(has_scalars=True),
    "days": Study(unit=365.25),
    "rounding": Study(is_rounded=True),
    **{form: Study(form=form) for form in ("by arm", "pm.Censored", "Response", "Bambi")},
    **{copy: Study(copy=copy) for copy in ("copied", "frozen")},
    "reopened": Study(is_reopened=True),
}
VARIATIONS["all at once"] = replace(
    VARIATIONS["shuffled labels"], unit=1 / 12, is_permuted=True, is_rounded=True, copy="copied"
)
