"""A design's clusters, sorted by size. Under a random intercept, those of one size have one covariance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rebjax.arrays import Flags, Floats, Integers, namespace
from rebjax.numerics.groups import Groups
from rebjax.numerics.padding import capacity, padded
from rebjax.numerics.rows import take

_CHUNK = 8


class BySize(NamedTuple):
    sizes: Floats  # (S,) ascending, and then any zeros
    clusters: Groups  # D into S
    members: Integers  # (chunks, width) clusters of one size each
    is_member: Flags  # (chunks, width) or else it fills the chunk
    chunks: Groups  # into S

    @classmethod
    def of(cls, sizes: np.ndarray) -> BySize:
        distinct, size_class, counts = np.unique(sizes, return_inverse=True, return_counts=True)
        n_chunks = -(-counts // _CHUNK)
        members, spare = np.full(n_chunks.sum() * _CHUNK, -1, np.int32), n_chunks * _CHUNK - counts
        members[np.arange(len(sizes)) + np.repeat(np.cumsum(spare) - spare, counts)] = size_class.argsort(kind="stable")
        members, chunk_class = members.reshape(-1, _CHUNK), np.repeat(np.arange(len(distinct)), n_chunks)
        clusters, chunks = (Groups.of(index.astype(np.int32), len(distinct)) for index in (size_class, chunk_class))
        return cls(distinct, clusters, members.clip(min=0), members >= 0, chunks)

    def padded(self, n_clusters: int) -> BySize:
        n_sizes, n_chunks = capacity(len(self.sizes)), capacity(len(self.members))
        members, is_member = padded(self.members, n_chunks), padded(self.is_member, n_chunks)
        clusters, chunks = self.clusters.padded(n_clusters, n_sizes), self.chunks.padded(n_chunks, n_sizes)
        return BySize(padded(self.sizes, n_sizes), clusters, members, is_member, chunks)

    def in_chunks(self, values: Floats) -> Floats:
        """(chunks, width, k) from (D, k), with zeros to fill them."""
        return namespace(values, self.members).where(self.is_member[..., None], take(values, self.members), 0)
