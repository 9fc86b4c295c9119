"""What the replicates of a model without random effects share, when all its clusters keep to the same few visits.

- An *occasion* is a visit, with a level of `by` and the dispersion's columns.
- A *pair* is two occasions that some cluster has both of. Each pair has one covariance.
- A *pattern* is a set of occasions. Its clusters have the same covariance matrix.
- The rows of X at one visit span few dimensions. A row's coordinates in them are its *features*: x = C_visit' f.

Matrices have a row and a column for every visit, with zeros for the visits that a cluster missed.
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np

from rebjax.common.arrays import Floats, Integers
from rebjax.design import Design
from rebjax.models.layout import Layout
from rebjax.numerics.groups import Groups
from rebjax.numerics.padding import places
from rebjax.structures.sheets import Sheets

_NO_DIMENSION = 1e-11  # a singular value below it is rounding, since X is orthonormal
_WIDEST_BLOCK = 32


class Pairs(NamedTuple):
    sheets: Sheets
    entries: Groups  # the pairs into the sheets' entries
    dispersion: Annotated[Floats, "pairs r"]  # the mean of the two occasions' columns
    visits: Annotated[Integers, "2 pairs"]
    multiplicity: Annotated[Floats, "pairs"]  # how often a matrix holds it: 1 for a variance, and otherwise 2
    crossed: Annotated[Integers, "2 2 pairs pairs"]  # for ab and cd: ac, bd and ad, bc. One too many stands for none
    in_pattern: Annotated[Floats, "patterns pairs"]  # 1 if the pattern has it
    of_entries: Groups  # the entries of the (patterns, visits, visits) matrices into the pairs


class Pooling(NamedTuple):
    pairs: Pairs
    attends: Annotated[Floats, "patterns visits"]
    patterns: Groups  # the clusters into those
    rows: Annotated[Integers, "clusters visits"]  # of the layout; any row for a missed visit
    features: Annotated[Floats, "clusters visits features"]
    loadings: Annotated[Floats, "visits features p"]  # C

    # The clusters of a pattern stand in *blocks* of one width, so that their cross-products are matrix products.
    members: Annotated[Integers, "blocks width"]
    is_member: Annotated[Floats, "blocks width"]
    blocks: Groups  # into the patterns


def occasions_of(design: Design) -> tuple[Sheets, Annotated[np.ndarray, "clusters visits"], np.ndarray]:
    """The sheets, each cluster's occasion at each visit or -1, and each occasion's sheet, visit and columns."""
    timeline = design.standard_timeline
    sheets, sheet, visit = Sheets.of(design.correlation, timeline, design.by_level_in_time, longest=1)
    standard = design.standard_D[design.in_time]
    distinct, occasion = np.unique(np.column_stack([sheet, visit, standard]), axis=0, return_inverse=True)
    by_cluster = np.full((timeline.series[-1] + 1, sheets.times.shape[1]), -1)
    by_cluster[timeline.series, visit] = occasion.ravel()
    return sheets, by_cluster, distinct


def pairs_in(by_cluster: Annotated[np.ndarray, "clusters visits"]) -> Annotated[np.ndarray, "2 pairs"]:
    """The occasions of each pair, with the earlier first."""
    patterns, (earlier, later) = np.unique(by_cluster, axis=0), np.triu_indices(by_cluster.shape[1])
    both = np.stack([patterns[:, earlier].ravel(), patterns[:, later].ravel()])
    return np.unique(both[:, (both >= 0).all(axis=0)], axis=1)


def pooling_of(design: Design, layout: Layout) -> Pooling:
    """On the host."""
    sheets, by_cluster, occasions = occasions_of(design)
    patterns, pattern = np.unique(by_cluster, axis=0, return_inverse=True)
    pattern = pattern.ravel().astype(np.int32)
    rows = np.zeros(by_cluster.shape, np.int32)
    rows[by_cluster >= 0] = layout.real
    features, loadings = _factored(np.asarray(layout.x)[rows] * (by_cluster >= 0)[..., None])

    sizes = np.bincount(pattern)
    width = int(np.clip(round(sizes.mean()), 1, _WIDEST_BLOCK))
    n_blocks = -(-sizes // width)
    members = np.full(n_blocks.sum() * width, -1, np.int32)
    members[places(sizes, n_blocks * width)] = np.argsort(pattern, kind="stable")
    members = members.reshape(-1, width)
    return Pooling(
        pairs=_pairs(sheets, patterns, occasions),
        attends=1.0 * (patterns >= 0),
        patterns=Groups.of(pattern, len(patterns)),
        rows=rows,
        features=features,
        loadings=loadings,
        members=members.clip(min=0),
        is_member=1.0 * (members >= 0),
        blocks=Groups.of(np.repeat(np.arange(len(patterns), dtype=np.int32), n_blocks), len(patterns)),
    )


def _factored(x: Annotated[np.ndarray, "clusters visits p"]) -> tuple[np.ndarray, np.ndarray]:
    """The features and the loadings, from a singular value decomposition at each visit."""
    left, sizes, right = np.linalg.svd(x.swapaxes(0, 1), full_matrices=False)
    n_features = (sizes > _NO_DIMENSION).sum(axis=1).max()
    features = (left * sizes[:, None])[..., :n_features].swapaxes(0, 1)
    return features * x.any(axis=2, keepdims=True), right[:, :n_features]


def _pairs(sheets: Sheets, patterns: Annotated[np.ndarray, "patterns visits"], occasions: np.ndarray) -> Pairs:
    first, second = pairs_in(patterns)
    sheet, visit = occasions[:, :2].T.astype(np.int32)
    n_pairs = len(first)
    pair_of = np.full((len(occasions) + 1,) * 2, n_pairs, np.int32)  # its last row is for a missed visit
    pair_of[first, second] = pair_of[second, first] = np.arange(n_pairs)
    a, b, c, d = first[:, None], second[:, None], first, second
    of_entries = pair_of[patterns[:, :, None], patterns[:, None]].ravel()
    entries = sheets.entry(sheet[first], visit[first], visit[second]).astype(np.int32)
    return Pairs(
        sheets=sheets,
        entries=Groups.of(entries, sheets.times.size * sheets.times.shape[1]),
        dispersion=(occasions[first, 2:] + occasions[second, 2:]) / 2,
        visits=np.stack([visit[first], visit[second]]),
        multiplicity=1.0 + (first != second),
        crossed=np.array([[pair_of[a, c], pair_of[b, d]], [pair_of[a, d], pair_of[b, c]]]),
        in_pattern=1.0 * ((patterns[:, visit[first]] == first) & (patterns[:, visit[second]] == second)),
        of_entries=Groups.of(np.where(of_entries < n_pairs, of_entries, -1).astype(np.int32), n_pairs),
    )
