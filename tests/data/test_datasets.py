import pytest

import pymc_lmeasure as lm

# Rows and events as the R packages document them.
KNOWN = {
    "veteran": (137, "status == 1", 128),
    "pbc": (418, "status == 2", 161),
    "pbcseq": (1945, "day == 0 and status == 2", 140),
    "bcdeter": (95, "upper == upper", 58),
    "kidney": (76, "status == 1", 58),
    "rats": (150, "tumor == 1", 40),
    "colon": (929, "status == 1", 468),
    "colon_deaths": (929, "status == 1", 452),
    "us_life_table": (440, "sex == 'male' and age >= 100", 20),
    "rotterdam": (2982, "recur == 1", 1518),
    "gbsg": (686, "status == 1", 299),
    "visual_acuity": (32, "right == left", 8),
    "cement": (13, "y > 100", 6),
    "uscrime": (47, "So == 1", 16),
}


@pytest.mark.parametrize("name", lm.datasets.available().index)
def test_counts_and_credit(name):
    data, (rows, query, count) = lm.datasets.load(name), KNOWN[name]
    assert (len(data), len(data.query(query))) == (rows, count)
    assert data.attrs["credit"] and data.attrs["licence"]


def test_an_unknown_name_lists_the_choices():
    with pytest.raises(ValueError, match="'veteran'"):
        lm.datasets.load("lung")
