"""A fixed matrix that is mostly zeros, for multiplying a batch: by gathers in a kernel, and by SciPy on the host."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from rebjax.common.arrays import Floats, Integers, namespace
from rebjax.numerics.groups import Groups
from rebjax.numerics.loops import stored
from rebjax.numerics.padding import places
from rebjax.numerics.rows import take
from rebjax.numerics.stacks import matrix_times

_WIDEST = 8
_GATHER_COST, _SMALL_MATRIX = 8, 2048  # in entries of a dense product


class Sparse(NamedTuple):
    """Each row's entries lie in chunks of one width, filled up with zeros. A full enough matrix is kept whole."""

    entries: Floats  # (chunks, width), or the (rows, columns) matrix itself
    columns: Integers | None = None  # (chunks, width)
    starts: Integers | None = None  # (rows + 1,) each row's first place in those
    rows: Groups | None = None  # of the chunks

    @classmethod
    def of(cls, matrix: Any) -> Sparse:
        """On the host, from any sparse matrix of SciPy's."""
        matrix = scipy.sparse.csr_array(matrix)
        if math.prod(matrix.shape) <= _GATHER_COST * matrix.nnz + _SMALL_MATRIX:
            return cls(matrix.toarray())
        sizes = np.diff(matrix.indptr)
        width = min(range(1, _WIDEST + 1), key=lambda width: (width + 2) * (-(-sizes // width)).sum())
        n_chunks = -(-sizes // width)
        entries, columns = np.zeros((n_chunks.sum(), width)), np.zeros((n_chunks.sum(), width), np.int32)
        used = places(sizes, n_chunks * width)
        entries.flat[used], columns.flat[used] = matrix.data, matrix.indices
        rows = Groups.of(np.repeat(np.arange(len(sizes), dtype=np.int32), n_chunks), len(sizes))
        return cls(entries, columns, (width * np.append(0, np.cumsum(n_chunks))).astype(np.int32), rows)

    def __matmul__(self, values: Floats) -> Floats:
        """(rows, ...) from (columns, ...)."""
        if self.rows is None or self.columns is None:
            return matrix_times(self.entries, values)
        flat, shape = stored(values.reshape(len(values), -1)), (self.rows.count, *values.shape[1:])
        if namespace(values, self.entries) is np:
            parts = self.entries.ravel(), self.columns.ravel(), self.starts
            return (scipy.sparse.csr_array(parts, (self.rows.count, len(flat))) @ flat).reshape(shape)
        first, *others = (a[:, None] * take(flat, j) for a, j in zip(self.entries.T, self.columns.T))
        return self.rows.sums(sum(others, first)).reshape(shape)
