"""Read designs and responses."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pymc_lmeasure.data.columns import read_finite
from pymc_lmeasure.data.frames import as_frame

RANK_TOLERANCE = 1e-9  # a column with less of its length left than this adds nothing


def read_vector(values: Any, name: str) -> np.ndarray:
    return read_finite(values, name, "Drop or impute those rows, once for all the models.")


def read_design(design: Any, n_rows: int | None, name: str = "X") -> tuple[np.ndarray, list[str]]:
    """A float matrix, and the names of its columns."""
    if hasattr(design, "columns"):
        design = _with_coded_factors(as_frame(design, list(design.columns)), name)
    array = np.asarray(design)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or n_rows not in (None, len(array)):
        raise ValueError(f"{name} has shape {array.shape}, but needs one row for each value of y.")
    names = list(map(str, getattr(design, "columns", [f"x{i + 1}" for i in range(array.shape[1])])))
    columns = [read_vector(x, f"column {label!r} of {name}") for label, x in zip(names, array.T)]
    return np.array(columns).reshape(len(names), len(array)).T, names


def _with_coded_factors(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    for label in frame.columns:
        if isinstance(frame[label].dtype, pd.CategoricalDtype):
            column = frame[label].cat.remove_unused_categories()
            if len(column.cat.categories) > 2:
                raise ValueError(
                    f"column {label!r} of {name} is a factor with {len(column.cat.categories)} "
                    "levels, which is no slope. Code it with pd.get_dummies(drop_first=True), and "
                    "use compare_designs to keep its columns together."
                )
            frame[label] = column.cat.codes.where(column.notna())
    return frame


def basis(design: np.ndarray, root_weights: np.ndarray | float = 1.0) -> np.ndarray:
    """Orthonormal columns that span an intercept and the design, with rows scaled."""
    varying = np.ptp(design, axis=0) > 0
    centered = design[:, varying] - design[:, varying].mean(axis=0)
    matrix = np.column_stack([np.ones(len(design)), centered]) * np.reshape(root_weights, (-1, 1))
    vectors, lengths, _ = np.linalg.svd(
        matrix / np.linalg.norm(matrix, axis=0), full_matrices=False
    )
    return vectors[:, lengths > RANK_TOLERANCE]
