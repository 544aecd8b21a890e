"""Read designs and responses."""

from __future__ import annotations

from typing import Any

import numpy as np

from pymc_lmeasure.data.columns import read_finite

RANK_TOLERANCE = 1e-9  # a column with less of its length left than this adds nothing


def read_vector(values: Any, name: str) -> np.ndarray:
    return read_finite(values, name, "Drop or impute those rows, once for all the models.")


def read_design(design: Any, n_rows: int | None, name: str = "X") -> tuple[np.ndarray, list[str]]:
    """A float matrix, and the names of its columns."""
    array = np.asarray(design)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or n_rows not in (None, len(array)):
        raise ValueError(f"{name} has shape {array.shape}, but needs one row for each value of y.")
    names = list(map(str, getattr(design, "columns", [f"x{i + 1}" for i in range(array.shape[1])])))
    if len(set(names)) < len(names):
        raise ValueError(f"{name} has two columns of one name. Rename one.")
    columns = [read_vector(x, f"column {label!r} of {name}") for label, x in zip(names, array.T)]
    return np.array(columns).reshape(len(names), len(array)).T, names


def basis(design: np.ndarray, root_weights: np.ndarray | float = 1.0) -> np.ndarray:
    """Orthonormal columns that span an intercept and the design, with rows scaled."""
    varying = np.ptp(design, axis=0) > 0
    centered = design[:, varying] - design[:, varying].mean(axis=0)
    matrix = np.column_stack([np.ones(len(design)), centered]) * np.reshape(root_weights, (-1, 1))
    vectors, lengths, _ = np.linalg.svd(
        matrix / np.linalg.norm(matrix, axis=0), full_matrices=False
    )
    return vectors[:, lengths > RANK_TOLERANCE]
