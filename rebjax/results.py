"""What `bootstrap` and `refit` return."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from rebjax.common.defaults import PERCENTILE, RESPONSE
from rebjax.common.display import Table, as_html, as_text
from rebjax.common.limits import RESAMPLES
from rebjax.common.p_values import Shares
from rebjax.common.spellings import OF_A_BOOTSTRAP, no_attribute, spelt
from rebjax.engine.outcomes import effects_wanted
from rebjax.engine.replicate import Replicate
from rebjax.engine.run import status_series
from rebjax.engine.statistic import scale_notes
from rebjax.errors import InputError, confidence_level
from rebjax.figures.runs import draw_densities
from rebjax.inference.bands import tables as bands
from rebjax.inference.intervals.of_a_run import confint
from rebjax.inference.runs.replicated import Replicated
from rebjax.inference.surveys import replicate_errors, replicate_scales, require_method_of_run
from rebjax.model import Fit
from rebjax.models.estimates import BOUNDARY, NOT_CONVERGED, OK, SEPARATED, SINGULAR, STATUS_NAMES, possible_statuses
from rebjax.questions import QuestionsOfARun, progress_of_run
from rebjax.runtime.progress import announced
from rebjax.storage.saved import save_bootstrap

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Refits:
    """One fit for each row of a response tensor. Failed fits are NaN.

    Attributes
    ----------
    params : DataFrame
        The parameters, and then the columns of any statistic.
    loglik : Series
    status : Series
        As for `Bootstrap.status`.
    se : DataFrame
        The coefficients' standard errors under the model.
    """

    params: pd.DataFrame
    loglik: pd.Series
    status: pd.Series
    se: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __len__(self) -> int:
        return len(self.params)

    def __repr__(self) -> str:
        return f"{self._title()}\n{as_text(self.params, most=6)}"

    def _repr_html_(self) -> str:
        return as_html(self._title(), self.params, most=6)

    def _title(self) -> str:
        counts = ", ".join(f"{count:,} {name}" for name, count in self.status.value_counts(sort=False).items() if count)
        return f"Refits: {len(self):,} responses ({counts})"


def summary_of(replicates: pd.DataFrame, observed: pd.Series, left_out: np.ndarray) -> pd.DataFrame:
    """The table of a run's `summary`. Values that are `left_out` do not count as failed."""
    failed, used = replicates.isna().sum(), replicates.mask(left_out)
    mean = used.mean()
    columns = {"observed": observed, "mean": mean, "se": used.std(), "bias": mean - observed}
    return pd.DataFrame(columns | {"n_used": used.count(), "failed": failed}).rename_axis("term")


def with_run(table: pd.DataFrame, analysis: str, boot: Any) -> pd.DataFrame:
    """Record on a table how it was made, for `rebjax.methods`. A scheme that it names already is kept."""
    table.attrs = {
        "analysis": analysis,
        "scheme": boot.scheme,
        "seed": boot.seed,
        "n_resamples": len(boot),
    } | table.attrs
    return table


def share_beyond(replicates: pd.DataFrame, null: float, alternative: str) -> pd.Series:
    """A run's `p_value`."""
    if alternative not in ("greater", "less", "two-sided", "two.sided"):
        raise InputError(f"alternative must be 'greater', 'less' or 'two-sided', not {alternative!r}.")
    if isinstance(null, str):
        raise InputError(f"null is the value to test against. For one term, take p_value()[{null!r}].")
    below, above = ((side.sum() / replicates.count()) for side in (replicates <= null, replicates >= null))
    two_sided = (2 * below.clip(upper=above)).clip(upper=1)
    shares = {"greater": below, "less": above}.get(alternative, two_sided)
    return Shares.of(shares.rename("p_value"), (2 if shares is two_sided else 1) / replicates.count())


class Bootstrap(QuestionsOfARun):
    """The replicates of a bootstrap. It never changes: `derive` and `extend` return a new one."""

    def __init__(self, replicated: Replicated) -> None:
        self._replicated = replicated

    @property
    def observed(self) -> pd.Series:
        """The parameters, statistic and derived columns of the original fit."""
        observed = pd.Series(self._replicated.observed, self._replicated.columns, name="observed")
        observed[list(self._replicated.run.problem.runaways.names)] *= np.inf
        return observed

    @property
    def replicates(self) -> pd.DataFrame:
        """One row for each replicate; NaN where its refit failed."""
        return pd.DataFrame(self._replicated.values, columns=self._replicated.columns, copy=True)

    @property
    def _limiting_replicates(self) -> pd.DataFrame:
        """`replicates`, with whatever ran away in a separated one made infinite."""
        return pd.DataFrame(self._replicated.with_infinities, columns=self._replicated.columns)

    @property
    def status(self) -> pd.Series:
        """For each replicate: "ok", "singular" (valid, and kept), "not_converged" or "rank_deficient".

        For counts also "separated": some coefficient is infinite. It is kept, with a vast value for that. So is
        one at a "boundary", where a chance of zero or a dispersion has vanished, or a category is empty.
        """
        return status_series(self._replicated.status, self._replicated.run.problem)

    @property
    def seed(self) -> int:
        """The seed that was given or drawn."""
        return self._replicated.run.seed

    @property
    def scheme(self) -> str:
        """The scheme's name."""
        return self._replicated.run.choice.name

    @property
    def model(self) -> Fit:
        """The fit that was resampled."""
        return Fit(self._replicated.run.problem)

    @property
    def n_resamples(self) -> int:
        """The number of replicates, failed ones included."""
        return len(self._replicated.status)

    @property
    def n_failed(self) -> int:
        """Replicates that are "not_converged" or "rank_deficient"."""
        return int((self._replicated.status >= NOT_CONVERGED).sum())

    @property
    def n_boundary(self) -> int:
        """Replicates that a zero variance kept out of the tilt (reb2, preb2), or that were cut at zero (reb1_adj)."""
        return self._replicated.adjusted[1]

    def summary(self) -> pd.DataFrame:
        """By term: `observed`, and the `mean`, `se` and `bias` of the `n_used` replicates that have not `failed`.

        For counts, `infinite` counts the separated replicates in which the term ran away, which are left out here.
        """
        replicates, replicated = self.replicates, self._replicated
        ran_away = (replicated.with_infinities != replicated.values) & replicates.notna().to_numpy()
        is_unknown = replicated.is_always_separated and not replicated.run.problem.runaways.names
        table = summary_of(replicates, self.observed, left_out=ran_away | is_unknown)
        if min(possible_statuses(replicated.run.problem.layout.structure)) < OK:
            table["infinite"] = ran_away.sum(axis=0)
        if (scales := replicate_scales(replicated.run.problem)) is not None:
            table["se"] = replicate_errors(scales, replicated.values, replicated.observed)
            table["bias"] = np.nan  # their mean estimates none
        notes = list(scale_notes(replicated.run.problem, replicated.functions))
        if is_unknown:
            notes.append("Nearly every replicate is separated, so a mean would show only where the searches stopped")
        return with_run(Table.of(table, self._title(), *notes), "bootstrap", self)

    @spelt(type="method=")
    @announced("finding the limits", progress_of_run)
    def confint(
        self, level: float = 0.95, method: str = PERCENTILE, *, n_inner: int = 200, terms: Sequence[str] | None = None
    ) -> pd.DataFrame:
        """Confidence intervals for every column.

        Parameters
        ----------
        level : float
        method : str
            "percentile", "basic", "normal", "shortest", "bca", "studentized", "studentized_root",
            "studentized_log", "expanded" or "double". From "bca" on, the first call makes further refits. A survey's
            own replicate weights take no method, and give t intervals.
        n_inner : int
            For "double": the size of the inner bootstrap of each replicate.
        terms : str or sequence of str, optional
            The rows to give; by default all.

        Returns
        -------
        DataFrame
            By term: `estimate`, `lower`, `upper`, the Monte Carlo standard errors `lower_mcse` and
            `upper_mcse`, and `n_used`, the number of replicates that the interval rests on.

        Examples
        --------
        >>> interval = boot.confint(0.9).loc["Days"]
        >>> bool(interval["lower"] < 10.47 < interval["upper"])
        True
        """
        return with_run(confint(self._replicated, level, method, n_inner, terms), "intervals of a run", self)

    def p_value(self, null: float = 0.0, alternative: str = "greater") -> pd.Series:
        """The papers' one-sided p-value: the share of replicates at or below `null`.

        With alternative="less" it is the share at or above, and with "two-sided" twice the smaller of the two.
        `coef_test` imposes the null instead.
        """
        require_method_of_run(self._replicated.run.problem, "p_value")
        return share_beyond(self.replicates, null, alternative)

    @spelt(type="scale=")
    @announced("finding the bands", progress_of_run)
    def predict(
        self,
        new_data: Any,
        *,
        interval: str = "mean",
        random: bool | str = True,
        level: float = 0.95,
        scale: str = RESPONSE,
        weights: Any = None,
    ) -> pd.DataFrame:
        """Predictions with a band for each row's mean, or for a new observation there.

        Parameters
        ----------
        new_data : DataFrame
            After `fit_arrays`, a matrix X, or a pair (X, groups).
        interval : {"mean", "observation"}
        random : bool or "average"
            Whether each row lies in the cluster that it names. If the fit never saw that cluster, the band
            allows for its unknown effects. With False, "mean" is that of an average cluster, whose
            effects are zero, and "observation" is in a new cluster. With "average", "mean" is the population's.
        level : float
            For each row on its own.
        scale : {"response", "link", "original"}
            As for `Fit.predict`. "link" goes with "mean" alone.
        weights : str, number or array, optional
            The new observations' precisions, or their numbers of trials, if the model has any.
            A binomial's band is for its share of successes.

        Returns
        -------
        DataFrame
            With the index of `new_data`: `estimate`, `lower` and `upper`. A row with a missing value is NaN.
            An ordinal model's "mean" has a row for the chance of each category.

        Examples
        --------
        >>> band = boot.predict(pd.DataFrame({"Days": [5]}), interval="observation", random=False)
        >>> bool(band["lower"][0] < 230 and band["upper"][0] > 370)
        True
        """
        random = effects_wanted(random)
        table = bands.predicted(self._replicated, new_data, interval, random, confidence_level(level), scale, weights)
        table.attrs["subject"] = "predicted means" if interval == "mean" else "new observations"
        return with_run(table, "bands", self)

    @announced("finding the limits", progress_of_run)
    def ranef_intervals(self, group: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Each cluster's predicted effects, with intervals for its true ones. They are formed as in `predict`.

        Returns
        -------
        DataFrame
            A row for each `group`, `effect` and `cluster`: `estimate`, `lower` and `upper`.

        Examples
        --------
        >>> boot.ranef_intervals().loc[0, ["cluster", "estimate"]].astype(float).round(1).tolist()
        [308.0, 40.8]
        """
        table = bands.of_effects(self._replicated, group, confidence_level(level))
        table.attrs.update(level=level, subject="clusters' effects")
        return with_run(table, "bands", self)

    @announced("deriving", progress_of_run)
    def derive(self, function: Callable[[Replicate], Any]) -> Bootstrap:
        """Add columns that depend on the parameters alone, without refitting.

        Examples
        --------
        >>> round(float(boot.derive(rj.icc).observed["icc"]), 3)
        0.589
        """
        return Bootstrap(self._replicated.derive(function))

    def extend(self, n: int, statistic: Callable[[Replicate], Any] | None = None) -> Bootstrap:
        """Add `n` replicates, giving exactly what a longer run would have. After `load`, pass the statistic again.

        Examples
        --------
        >>> boot.extend(300).n_resamples
        500
        """
        count = RESAMPLES.checked(n, 0, "n")
        if count == 0:
            return self
        require_method_of_run(self._replicated.run.problem, "further replicates")
        longer = (self._replicated if statistic is None else self._replicated.refreshed(statistic)).extend(count)
        if (longer.status[self.n_resamples :] >= NOT_CONVERGED).any():
            longer.run.report(longer.status)
        return Bootstrap(longer)

    def plot(self, terms: Sequence[str] | None = None, level: float = 0.95, method: str = PERCENTILE) -> Figure:
        """The bootstrap density of each term, with its estimate and interval.

        Unless you name the terms, a long series such as the `cluster_means` shares one caterpillar plot.
        """
        return draw_densities({self.scheme: self}, terms, level, method)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file, which `rebjax.load` reads. It contains the model's data."""
        save_bootstrap(self._replicated, path)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            no_attribute(self, name, OF_A_BOOTSTRAP)

    def __len__(self) -> int:
        return self.n_resamples

    def __repr__(self) -> str:
        summary = self.summary()
        return "\n".join([self._title(), as_text(summary.iloc[:, :4], most=40), *summary.attrs.get("notes", ())])

    def _repr_html_(self) -> str:
        return as_html(self._title(), self.summary().iloc[:, :4], most=40)

    def _title(self) -> str:
        boundary = "cut at zero" if self._replicated.run.scheme.adjustment == "calibrate" else "not tilted"
        counts = {
            STATUS_NAMES[code]: (self._replicated.status == code).sum() for code in (SINGULAR, BOUNDARY, SEPARATED)
        }
        counts[boundary] = self.n_boundary
        notes = ", ".join([f"{self.n_failed:,} failed", *(f"{n:,} {name}" for name, n in counts.items() if n)])
        return f"Bootstrap: {self.scheme}, {self.n_resamples:,} replicates ({notes}), seed {self.seed}"
