"""How a survey's rows were sampled: the user's `Survey`, and the `Sampling` that it gives for some rows."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd

from rebjax.design.frames import require_columns
from rebjax.design.grouping import units
from rebjax.design.levels import Level
from rebjax.design.weights import numbers_by_row, require_comparable
from rebjax.errors import DataError, InputError, listing, suggestion, warn

SCALINGS = ("size", "effective", None)
REPLICATE_TYPES = ("bootstrap", "brr", "fay", "jackknife")
_SINGLE_UNITS = ("error", "certainty")
_SAME_WEIGHT = 1e-6  # relative, so that a file's rounding passes
_FAR_FROM_ONE = 0.3  # the rows' mean distance from it in logs, beyond which a column is not the replicates' base
_WRONG_SCALE = 1.8  # a ratio of variances
_NOTABLE_SPLIT, _MOST_SPLIT = 0.01, 0.5  # shares of the factors' variance that lie within clusters


@dataclass(frozen=True)
class Survey:
    """The design of a survey, for `fit(..., survey=)`. Each weight is one over a chance of being sampled.

    Parameters
    ----------
    weights : str, optional
        The column of each row's weight, given that its cluster was sampled. Under a scaling, its overall weight will
        do as well.
    cluster_weights : str, optional
        The column of each outermost cluster's weight.
    scaling : {"size", "effective", None}
        Make the weights of each innermost cluster's rows add up to their number, or to their effective number.
        With None they stay as they are, so a whole number is a count of repeated rows.
    strata : str, optional
    psu : str, optional
        The primary sampling units, each of which holds whole clusters. By default they are the outermost clusters.
    replicates : list of str, or str, optional
        The file's own replicate weights, or the text before their numbers, such as "w_fstr". They take the place of
        `strata` and `psu`.
    replicate_type : {"bootstrap", "brr", "fay", "jackknife"}, optional
    fay : float, optional
        Fay's coefficient. PISA's is 0.5.
    scale : float or sequence of float, optional
        What each replicate's squared deviation is multiplied by, if it is not the type's usual number. A jackknife
        of pairs has 1.
    single_unit : {"error", "certainty"}
        "certainty" takes a stratum's only unit as sure to be sampled, so that it adds no variance.

    Examples
    --------
    >>> sampled = sleep.assign(w=1 + sleep["Days"] % 2, W=1 + sleep["Subject"] % 3)
    >>> survey = rj.Survey(weights="w", cluster_weights="W")
    >>> rj.fit("Reaction ~ Days + (1 | Subject)", sampled, survey=survey).coefficients["df"].tolist()
    [17.0, 17.0]
    """

    weights: str | None = None
    cluster_weights: str | None = None
    scaling: str | None = "size"
    strata: str | None = None
    psu: str | None = None
    replicates: Sequence[str] | str | None = None
    _: KW_ONLY
    replicate_type: str | None = None
    fay: float | None = None
    scale: float | Sequence[float] | None = None
    single_unit: str = "error"

    def __post_init__(self) -> None:
        for name in ("weights", "cluster_weights", "strata", "psu"):
            if not isinstance(given := getattr(self, name), str | None):
                hint = " Multiply an inner level's weights into those of the rows." * (name == "cluster_weights")
                raise InputError(f"{name} must be the name of one column, not a {type(given).__name__}.{hint}")
        if self.scaling not in SCALINGS:
            raise InputError(f"scaling must be 'size', 'effective' or None, not {self.scaling!r}.")
        if self.single_unit not in _SINGLE_UNITS:
            raise InputError(f"single_unit must be 'error' or 'certainty', not {self.single_unit!r}.")
        self._check_replicates()

    def _check_replicates(self) -> None:
        if self.replicates is None:
            if any(value is not None for value in (self.replicate_type, self.fay, self.scale)):
                raise InputError("replicate_type, fay and scale go with replicates, the columns of replicate weights.")
            return
        if self.strata or self.psu:
            raise InputError("Replicate weights hold the strata and the sampling units already, so leave those out.")
        kind = "fay" if self.replicate_type is None and self.fay is not None else str(self.replicate_type).lower()
        if kind not in REPLICATE_TYPES:
            raise InputError(
                f"Replicate weights need the replicate_type that the survey's manual states, not "
                f"{self.replicate_type!r}. {suggestion(kind, REPLICATE_TYPES)}"
            )
        if (kind == "fay") != (isinstance(self.fay, Real) and 0 <= self.fay < 1):
            raise InputError("replicate_type='fay' goes with fay=, a coefficient from 0 to below 1, such as 0.5.")
        object.__setattr__(self, "replicate_type", kind)

    def row_weights(self, frame: pd.DataFrame) -> pd.Series:
        """The rows' own, but missing or zero wherever their clusters' are, so that those rows are dropped."""
        own, of_cluster = (_weights_in(frame, name) for name in (self.weights, self.cluster_weights))
        return pd.Series(own * np.sign(of_cluster), frame.index)

    def on(self, rows: pd.DataFrame, levels: Sequence[Level], trials: np.ndarray) -> Sampling:
        """For the used rows, with all the data's columns. A row counts once for each of its `trials`."""
        outermost, innermost = levels[0], levels[-1]
        own, of_cluster = (_weights_in(rows, name) for name in (self.weights, self.cluster_weights))
        cluster_weights = of_cluster[outermost.first_rows]
        if (varies := np.abs(of_cluster / cluster_weights[outermost.codes] - 1) > _SAME_WEIGHT).any():
            raise DataError(
                f"cluster_weights must be one number for each {outermost.name!r}, but {self.cluster_weights!r} varies "
                f"within {listing(outermost.labels[np.unique(outermost.codes[varies])], 4)}. Weights that vary from "
                "row to row go in weights=, with any of an inner level multiplied in."
            )
        require_comparable(of_cluster, rows.index)
        sampling = Sampling(
            _scaled(own, trials, innermost.codes, self.scaling), cluster_weights, *self._units(rows, outermost)
        )
        if self.replicates is None:
            return sampling
        factors = _factors(self._replicate_weights(rows), own, of_cluster, outermost)
        scales = self._scales(factors.shape[1])
        _caution_on_scale((factors - 1) ** 2 @ scales)
        return sampling._replace(factors=factors, scales=scales)

    def _units(self, rows: pd.DataFrame, clusters: Level) -> tuple[np.ndarray, np.ndarray]:
        """Each cluster's sampling unit, and each of those's stratum. Their labels may restart in each stratum."""
        stratum, strata = _of_clusters(rows, self.strata, clusters, "strata")
        psu = _of_clusters(rows, self.psu, clusters, "psu")[0] if self.psu else np.arange(len(stratum))
        pairs, psu = np.unique(np.column_stack([stratum, psu]), axis=0, return_inverse=True)
        is_single = np.bincount(pairs[:, 0]) == 1
        if is_single.all():
            raise DataError("No stratum has two sampling units in the used rows, so no variance can be estimated.")
        if is_single.any() and self.single_unit == "error":
            where = f"of {listing(strata[is_single], 6)} in {self.strata!r}"
            raise DataError(
                f"The used rows {where} have one sampling unit, from which no variance can be estimated. Merge each "
                "such stratum with a similar one. If its unit was sure to be sampled, pass single_unit='certainty'."
            )
        return psu.ravel(), pairs[:, 0]

    def _replicate_weights(self, rows: pd.DataFrame) -> Annotated[np.ndarray, "N R"]:
        names = list(self.replicates if self.replicates is not None else ())
        if isinstance(self.replicates, str):
            names = [name for name in rows if re.fullmatch(rf"{re.escape(self.replicates)}\d+", str(name))]
        if len(names) < 2 or not all(isinstance(name, str) for name in names):
            raise InputError(
                f"replicates must name two columns or more, or be the text before their numbers. It gave "
                f"{listing(names, 3) or 'none'}; the data have {listing(rows.columns)}."
            )
        weights = np.column_stack([_weights_in(rows, name) for name in names])
        if np.isnan(weights).any():
            row, column = np.argwhere(np.isnan(weights))[0]
            raise DataError(f"The replicate weight {names[column]!r} is missing at row {rows.index[row]}.")
        return weights

    def _scales(self, count: int) -> Annotated[np.ndarray, "R"]:
        usual = (count - 1) / count if self.replicate_type == "jackknife" else 1 / (count * (1 - (self.fay or 0)) ** 2)
        scales = np.asarray(usual if self.scale is None else self.scale)
        if (
            scales.dtype.kind not in "fiu"
            or scales.shape not in ((), (count,))
            or not np.all((scales > 0) & (scales < np.inf))
        ):
            raise InputError(f"scale must be a number above zero, or one for each of the {count} replicates.")
        return scales + np.zeros(count)


class Sampling(NamedTuple):
    """The clusters are the outermost ones. A replicate's *factor* multiplies a cluster's weight."""

    row_weights: Annotated[np.ndarray, "N"]  # scaled
    cluster_weights: Annotated[np.ndarray, "clusters"]
    psu: Annotated[np.ndarray, "clusters"]  # the units are numbered stratum by stratum
    stratum: Annotated[np.ndarray, "psus"]
    factors: Annotated[np.ndarray, "clusters R"] | None = None  # of the file's own replicates
    scales: Annotated[np.ndarray, "R"] | None = None

    @property
    def dof(self) -> int:
        """The sampling units less the strata, or the independent replicates less one."""
        if self.factors is None:
            return len(self.stratum) - int(self.stratum.max()) - 1
        return max(int(np.linalg.matrix_rank(self.factors, rtol=1e-5)) - 1, 1)


def survey_of(given: Any) -> Survey | None:
    if not isinstance(given, Survey | None):
        raise InputError(
            f"survey must be a rebjax.Survey(weights=..., cluster_weights=...), not {type(given).__name__}."
        )
    return given


def _weights_in(frame: pd.DataFrame, name: str | None) -> np.ndarray:
    if name is None:
        return np.ones(len(frame))
    what, values = numbers_by_row(name, frame, "The survey weights")
    if (is_bad := (values < 0) | np.isinf(values)).any():
        raise DataError(
            f"{what} are negative or infinite in {is_bad.sum()} row(s), first at row {frame.index[is_bad.argmax()]}. "
            "Correct them, or set them to 0."
        )
    return values


def _scaled(weights: np.ndarray, trials: np.ndarray, codes: np.ndarray, scaling: str | None) -> np.ndarray:
    """Methods 2 and 1 of Pfeffermann and others (1998)."""
    if scaling is None:
        return weights
    totals = np.bincount(codes, trials * weights)
    target = np.bincount(codes, trials) if scaling == "size" else totals**2 / np.bincount(codes, trials * weights**2)
    return np.asarray(weights * (target / totals)[codes])


def _of_clusters(rows: pd.DataFrame, name: str | None, clusters: Level, argument: str) -> tuple[np.ndarray, pd.Index]:
    """Each cluster's code in a column of labels, and those labels."""
    if name is None:
        return np.zeros(len(clusters.labels), int), pd.RangeIndex(1)
    require_columns(rows, [name])
    if (is_missing := rows[name].isna().to_numpy()).any():
        raise DataError(
            f"{name!r} is missing in {is_missing.sum()} row(s), first at row {rows.index[is_missing.argmax()]}."
        )
    codes, labels = units(rows, (name,))
    by_cluster = codes[clusters.first_rows]
    if (is_split := codes != by_cluster[clusters.codes]).any():
        raise DataError(
            f"{argument}={name!r} must hold whole clusters, but it varies within the {clusters.name!r} "
            f"{listing(clusters.labels[np.unique(clusters.codes[is_split])], 4)}. If their labels restart in each, "
            f"write the random term on {name}:{clusters.name}."
        )
    return by_cluster, labels


def _caution_on_scale(variances: Annotated[np.ndarray, "clusters"]) -> None:
    """Under any method's own scale, a cluster's factor has a variance of about 1."""
    typical = np.median(variances[variances > _SAME_WEIGHT]) if (variances > _SAME_WEIGHT).any() else 0
    if not 1 / _WRONG_SCALE < typical < _WRONG_SCALE:
        warn(
            f"Under this scale the replicate weights give variances about {typical:.2g} times the usual ones. Check "
            "replicate_type, fay and scale against the survey's manual, unless that corrects for a finite population."
        )


def _factors(
    replicates: Annotated[np.ndarray, "N R"], own: np.ndarray, of_cluster: np.ndarray, clusters: Level
) -> Annotated[np.ndarray, "clusters R"]:
    """Files differ in which weight their replicates vary. It is the one that they average to."""
    bases = np.array([of_cluster, own, own * of_cluster, np.ones(len(own))])
    with np.errstate(divide="ignore"):
        distances = np.abs(np.log(replicates.mean(axis=1) / bases)).clip(max=1).mean(axis=1)
    if not distances.min() < _FAR_FROM_ONE:
        raise DataError(
            "The replicate weights average neither to weights, nor to cluster_weights, nor to their product, nor to 1. "
            "Divide them by the weight of which they are replicates."
        )
    base = bases[distances.argmin()]
    totals = np.column_stack([np.bincount(clusters.codes, column) for column in replicates.T])
    factors = totals / np.bincount(clusters.codes, base)[:, None]
    by_row = replicates / base[:, None]
    if not np.ptp(by_row) > _SAME_WEIGHT:
        raise DataError("The replicate weights are all the same as the weights, so they show no variance.")
    split = ((by_row - factors[clusters.codes]) ** 2).sum() / ((by_row - 1) ** 2).sum()
    message = (
        f"{split:.0%} of the replicate weights' variation lies within {clusters.name!r}, and a refit can only weight"
    )
    if split > _MOST_SPLIT:
        raise DataError(f"{message} whole clusters. Leave out replicates, and give strata= and psu=.")
    if split > _NOTABLE_SPLIT:
        warn(f"{message} whole clusters. That part is left out, so the standard errors may be too small.")
    return np.asarray(factors)
