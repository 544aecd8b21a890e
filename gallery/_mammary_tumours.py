"""Tumours of 48 rats, which were all watched from day 60 to day 182."""

from gallery._shared import load

FIRST_DAY, LAST_DAY = 60, 182


def tumours():
    """Each tumour's rat and day, and whether each rat was treated.

    R's table repeats two rows of rat 6, and so lacks rat 5's last tumour, on day 152. Rat 19 is
    censored on the last day in the book. Mended so, it has the book's 210 tumours.
    """
    rows = load("rats2")
    treated = rows.groupby("id")["trt"].first().to_numpy()
    rows.loc[rows.duplicated() & (rows["time2"] == 152), "id"] = 5
    rows = rows[~rows.duplicated() & (rows["status"] == 1)].query("id != 19 or time2 < 182")
    rows = rows.sort_values(["id", "time2"])
    return rows["id"].to_numpy() - 1, rows["time2"].to_numpy(), treated
