"""Tables as people keep them give the clean result, or name the column and the entry."""

import io
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest

import pymc_lmeasure as lm

TERMS = ["karno", "age", "celltype"]
LUNG = lm.datasets.load("veteran")[["time", "status", *TERMS]]
LUNG = LUNG.assign(age=LUNG["age"] + 0.5, celltype=LUNG["celltype"].astype(str) + "é")


def average(data):
    return lm.average_models(data, time="time", event="status", terms=TERMS).inclusion


def with_entry(column, value, rows=(3,)):
    return LUNG.assign(**{column: LUNG[column].astype(object).mask(LUNG.index.isin(rows), value)})


def saved(data=LUNG, **options):
    return data.to_csv(index=False, **options).encode()


# The file, how it is read, and what a message must say; None for the clean result.
FILES = {
    "crlf": (saved(lineterminator="\r\n"), {}, None),
    "byte order mark": (b"\xef\xbb\xbf" + saved(), {}, None),
    "semicolons": (saved(sep=";"), {"sep": ";"}, None),
    "unread semicolons": (saved(sep=";"), {}, "no column 'time'.*separator ';'"),
    "tabs": (saved(sep="\t"), {}, r"separator '\\t'"),
    "decimal commas": (saved(sep=";", decimal=","), {"sep": ";"}, "'age'.*'62,5'.*decimal="),
    "mojibake": (saved(), {"encoding": "latin-1"}, None),
    "capitals": (saved(LUNG.rename(columns=str.title)), {}, "'Time' differs only in case"),
    "empty row": (saved() + b",,,,\n", {}, r"missing in 'time' \(1\).*position 137"),
    "header twice": (saved() + b"time,status,karno,age,celltype\n", {}, "'karno'.*'karno'.*137"),
    "true and false": (saved(LUNG.assign(status=LUNG["status"] == 1)), {}, None),
    "words": (
        saved(LUNG.assign(status=LUNG["status"].map({0: "Alive", 1: "Dead"}))),
        {},
        "'status'.*column == 'Dead'",
    ),
    "dot": (saved(with_entry("karno", ".")), {}, r"'karno'.*'\.'.*position 3.*na_values"),
    "dot for a time": (saved(with_entry("time", ".")), {}, r"'time'.*'\.'.*position 3"),
    "dot for a flag": (saved(with_entry("status", "?")), {}, r"'status'.*'\?'.*position 3"),
    "limit": (saved(with_entry("karno", "<10")), {}, "'karno'.*'<10'.*position 3"),
    "case": (saved(with_entry("celltype", "Squamousé")), {}, "'celltype'.*'Squamous"),
    "space": (saved(with_entry("celltype", "largeé\xa0")), {}, r"'celltype'.*\\xa0"),
    "stop": (saved(with_entry("celltype", "largeé.")), {}, r"'celltype'.*xe9\.'"),
    "form": (
        saved(with_entry("celltype", unicodedata.normalize("NFD", "largeé"))),
        {},
        "'celltype'.*u0301",
    ),
    "missing label": (saved(with_entry("celltype", ".")), {}, r"'celltype' has the label '\.'"),
}


@pytest.mark.parametrize("library", ["pandas", "polars"])
@pytest.mark.parametrize("case", FILES)
def test_files(case, library):
    content, options, message = FILES[case]
    if library == "pandas":
        data = pd.read_csv(io.BytesIO(content), **options)
    else:
        options = {"separator" if key == "sep" else key: value for key, value in options.items()}
        data = pl.read_csv(io.BytesIO(content), infer_schema_length=None, **options)
    if message is None:
        np.testing.assert_allclose(average(data), average(LUNG))
    else:
        with pytest.raises((ValueError, TypeError, lm.LMeasureWarning), match=message):
            average(data)


def test_codes_and_grades_stay_factors():
    for labels in (list("123"), ["1", "2", "3a"], ["+", "-", "++"], [1, 2, "unstaged"]):
        data = LUNG.assign(celltype=np.resize(np.array(labels, object), 137))
        result = lm.average_models(data, time="time", event="status", terms="celltype")
        assert result.coefficients.shape[1] == 2


def test_every_entry_point_notices_slips_in_labels():
    labels, dist = ["A", "a ", 1, "1"], pm.Exponential.dist(1.0)
    with pytest.warns(lm.LMeasureWarning, match="cluster.*1 and '1'; 'A' and 'a '"):
        lm.GammaFrailty.dist(dist, 1.0, labels)
    with pm.Model(), pytest.warns(lm.LMeasureWarning, match="strata has labels"):
        lm.CoxPartialLikelihood("c", np.zeros(4), time=[1, 2, 3, 4], event=[1] * 4, strata=labels)


def test_series_in_different_orders_are_refused():
    shuffled = LUNG.sample(frac=1, random_state=0)
    with pm.Model(), pytest.raises(ValueError, match="time and event have the same index"):
        lm.TimeToEvent("t", pm.Exponential.dist(1), time=LUNG["time"], event=shuffled["status"])
    with pytest.raises(ValueError, match="X and y have the same index"):
        lm.linear.compare_subsets(LUNG[["age"]], shuffled["karno"])
    with pytest.raises(ValueError, match="same index in different orders"):
        average(dict(LUNG) | {"age": shuffled["age"]})


def test_a_nan_that_a_nullable_column_does_not_count():
    age = pd.arrays.FloatingArray(np.where(LUNG.index == 2, np.nan, 1.0), np.zeros(137, bool))
    with pytest.raises(ValueError, match=r"missing in 'age' \(1\)"):
        average(LUNG.assign(age=age))


def test_a_factor_is_no_slope():
    x = pd.DataFrame({"centre": pd.Categorical(np.resize([1, 2, 3], 137))})
    with pytest.raises(ValueError, match="'centre' of X is a factor with 3 levels"):
        lm.linear.compare_subsets(x, LUNG["age"])
    old = LUNG["karno"] > 60
    coded, plain = pd.Categorical(old.map({True: "fit", False: "frail"})), old * 1.0
    tables = [
        lm.linear.compare_subsets(pd.DataFrame({"x": x}), LUNG["age"]) for x in (coded, plain)
    ]
    np.testing.assert_allclose(*tables, atol=1e-9)


def test_no_events_at_all():
    with pm.Model() as model, pytest.warns(lm.LMeasureWarning, match="no events"):
        dist = pm.Exponential.dist(pm.HalfNormal("rate"))
        lm.TimeToEvent("t", dist, time=LUNG["time"], event=LUNG["status"] == 2)
    with model, pytest.warns(lm.LMeasureWarning, match="'old'.*no events"):
        lm.PowerPrior("old", dist, a0=0.5, time=[1, 2], event=[0, 0])


def test_labels_are_text_in_a_plot():
    result = lm.average_models(
        LUNG.rename(columns={"age": "$_per_$"}), time="time", event="status", terms="$_per_$"
    )
    ax = lm.plot_inclusion(result)
    ax.figure.canvas.draw()
    assert ax.get_yticklabels()[0].get_text() == r"\$_per_\$"
