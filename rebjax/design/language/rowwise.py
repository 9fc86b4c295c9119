"""Find out, by trying it, whether a term gives each row a value that depends on that row alone."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd


class Probe:
    """Tries a function from rows of inputs to (rows, columns) values, given its `fitted` values."""

    def __init__(self, function: Callable[[pd.DataFrame], np.ndarray], fitted: np.ndarray) -> None:
        self.function = function
        # Rounding is judged by the spread, so that neither a far origin nor small units hide a difference.
        self.slack = 1e-10 * np.ptp(np.nan_to_num(fitted), axis=0) if fitted.dtype.kind == "f" else None

    def gives(self, inputs: pd.DataFrame, expected: np.ndarray) -> bool:
        """Whether the function gives these values. One that fails does not."""
        try:
            found = self.function(inputs.reset_index(drop=True))
        except Exception:  # the user's code can raise anything
            return False
        if found.shape != expected.shape or found.dtype != expected.dtype:
            return False
        if self.slack is None:
            return bool((found == expected).all())
        return bool(np.isclose(found, expected, rtol=1e-13, atol=self.slack, equal_nan=True).all())

    def is_rowwise(self, inputs: pd.DataFrame, values: np.ndarray) -> bool:
        """Whether rows keep their `values` when they stand alone, in other company and in another order."""
        return all(self.gives(inputs.iloc[rows], values[rows]) for rows in _trials(inputs, values))


def _trials(inputs: pd.DataFrame, values: np.ndarray) -> Iterator[np.ndarray]:
    n_rows = len(inputs)
    shuffled = np.random.default_rng(0).permutation(n_rows)
    # Clipping and trimming show only at the extremes.
    numbers = [*inputs.select_dtypes(["number", "bool"]).to_numpy(dtype=float).T[:4]]
    numbers += [values[:, 0]] if values.dtype.kind == "f" and values.size else []
    extremes = [int(find(column)) for column in numbers for find in (np.argmin, np.argmax)]
    for row in dict.fromkeys([0, n_rows - 1, *extremes, *shuffled[:3].tolist()]):
        yield np.array([row])
    if n_rows > 1:
        yield shuffled
        yield np.sort(shuffled[: (n_rows + 1) // 2])
        yield np.concatenate([shuffled[:5], shuffled[:2]])
        for column in numbers[:2]:
            yield from np.array_split(np.argsort(column, kind="stable"), 2)
