"""Fit and test many responses on one design, such as genes, voxels or time points."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Annotated, Any

import numpy as np
import pandas as pd

from rebjax import schemes
from rebjax.common import limits
from rebjax.common.display import Table, as_html, as_text
from rebjax.common.spellings import spelt
from rebjax.design import from_formula
from rebjax.engine.contrasts import Contrasts
from rebjax.engine.planning import prepare
from rebjax.engine.problem import Problem
from rebjax.engine.ready_made import variance_shares
from rebjax.engine.replicate import Replicate
from rebjax.engine.run import Run
from rebjax.engine.statistic import prepare_statistic, scale_notes
from rebjax.errors import DataError, InputError, among, confidence_level, listing, suggestion, warn
from rebjax.families import Family, family_of, with_known_variances
from rebjax.inference.policy import default_for_many_responses
from rebjax.many.blocks import design_of, pilot
from rebjax.many.fitting import CONSTANT, Results, fit_all
from rebjax.many.table import Responses
from rebjax.many.testing import joint_test
from rebjax.model import Fit
from rebjax.models.estimates import BOUNDARY, NOT_CONVERGED, SEPARATED, STATUS_NAMES
from rebjax.resampling import SchemeLike
from rebjax.runtime.keys import refuse_traced
from rebjax.runtime.progress import Bar, announced, progress_bar
from rebjax.runtime.settings import Seed, Settings, choose_seed
from rebjax.structures import Correlation

_STATUS_NAMES = {code: STATUS_NAMES[code] for code in (*range(CONSTANT), BOUNDARY, SEPARATED)} | {CONSTANT: "constant"}


@spelt()
@announced("fitting the responses")
def fit_many(
    Y: Any,
    formula: str,
    data: Any,
    *,
    reml: bool = True,
    cluster: str | Sequence[str] | None = None,
    correlation: Correlation | None = None,
    dispersion: str | None = None,
    zero_inflation: str | None = None,
    hurdle: str | None = None,
    weights: Any = None,
    sampling_variance: Any = None,
    family: str | Family = "gaussian",
    link: str | None = None,
    n_quadrature: int = 1,
    context: Mapping[str, Any] | None = None,
    **settings: Any,
) -> Fits:
    """Fit one model to each of many responses. Each gets the fit that `fit` would give it.

    Parameters
    ----------
    Y : DataFrame or array
        A row for each row of `data`, and a column for each response. A frame's rows are matched by their labels.
        A response may have its own missing values.
    formula : str
        Without a response, as in "~ treatment + (1 | donor)".
    data : DataFrame
    weights, sampling_variance : str, array or DataFrame, optional
        As for `fit`, or with the shape of `Y` to give each response its own.
    reml, cluster, correlation, dispersion, zero_inflation, hurdle, family, link, n_quadrature, context : optional
        As for `fit`.
    **settings
        `dtype`, `batch_size`, `devices`, `executor` and `progress`, as for `bootstrap`. They split the responses.

    Examples
    --------
    >>> Y = pd.DataFrame({"ms": sleep["Reaction"], "s": sleep["Reaction"] / 1000})
    >>> rj.fit_many(Y, "~ Days + (1 | Subject)", sleep).params["Days"].round(4).to_dict()
    {'ms': 10.4673, 's': 0.0105}
    """
    refuse_traced(Y, data, weights, sampling_variance)
    options = Settings.of(**settings)
    law, weights = with_known_variances(family_of(family, link, n_quadrature), weights, sampling_variance)
    design_with = partial(
        from_formula,
        zero_inflation=zero_inflation,
        hurdle=hurdle,
        correlation=correlation,
        context=context,
        cluster=cluster,
        dispersion=dispersion,
    )
    responses = Responses.of(Y, formula, data, weights, law, design_with)
    whole = pilot(responses.design, reml)
    with progress_bar(options.progress, len(responses.names), "fit_many") as bar:
        fits = Fits(responses, whole, fit_all(responses, whole, options, bar))
    fits._warn_of_failures()
    return fits


class Fits:
    """One fit for each response, from `fit_many`. Tables are indexed by response, with NaN where there is no fit.

    `fits[name]` gives one response's whole `Fit`.
    """

    def __init__(self, responses: Responses, whole: Problem, results: Results) -> None:
        self._responses, self._whole, self._results = responses, whole, results

    @property
    def params(self) -> pd.DataFrame:
        """With the columns of `Fit.params`."""
        return pd.DataFrame(self._results.params, self._responses.names, list(self._whole.parameters.names), copy=True)

    @property
    def se(self) -> pd.DataFrame:
        """The coefficients' standard errors under the model."""
        return pd.DataFrame(self._results.se, self._responses.names, list(self._whole.design.columns), copy=True)

    @property
    def loglik(self) -> pd.Series:
        """As `Fit.loglik`."""
        return pd.Series(self._results.loglik, self._responses.names, name="loglik", copy=True)

    @property
    def status(self) -> pd.Series:
        """For a response with a fit "ok", "singular" or "boundary". Else "constant", "not_converged" or "separated".

        It is "rank_deficient" if the response's own rows cannot determine every coefficient.
        """
        names = pd.Series(self._results.status, self._responses.names, name="status").map(_STATUS_NAMES)
        return names.astype(pd.CategoricalDtype(list(_STATUS_NAMES.values())))

    @property
    def nobs(self) -> pd.Series:
        """The number of rows that each response has."""
        return pd.Series((~np.isnan(self._responses.values)).sum(axis=1), self._responses.names, name="nobs")

    def derive(self, function: Callable[[Replicate], Any]) -> pd.DataFrame:
        """A function of the parameters, such as `icc`, for each response. It sees all the rows of the design.

        Examples
        --------
        >>> rj.fit_many(sleep[["Reaction"]], "~ Days + (1 | Subject)", sleep).derive(rj.icc).round(3).to_dict()
        {'icc': {'Reaction': 0.589}}
        """
        statistic = prepare_statistic(function, self._whole, "derive")
        values = statistic.on_params(self._whole, self._results.params)
        table = pd.DataFrame(values, self._responses.names, list(statistic.columns))
        return Table.of(table, f"By response: {self._formula}", *scale_notes(self._whole, [statistic]))

    def variance_shares(self) -> pd.DataFrame:
        """For each response, the shares of its variance: of the fixed part, each grouping factor and the residual."""
        return self.derive(variance_shares).rename(columns=lambda name: name.removeprefix("share[")[:-1])

    @spelt(type="scheme=")
    @announced("testing")
    def test(
        self,
        term: Any,
        scheme: SchemeLike | None = None,
        n_resamples: int = 2000,
        *,
        seed: Seed = None,
        level: float = 0.95,
        **settings: Any,
    ) -> pd.DataFrame:
        """Test that a coefficient or a contrast is zero in each response, allowing for how many there are.

        Parameters
        ----------
        term : str, dict or contrast
            A coefficient's name, or the weights of one `contrast`.
        scheme : str, Wild or Cases, optional
            By default whole clusters' residuals change their signs, in all responses together.
        n_resamples : int
        seed : int or JAX key, optional
        level : float
            With which all the intervals hold at once.
        **settings
            `dtype`, `batch_size`, `devices`, `executor` and `progress`, as for `bootstrap`.

        Returns
        -------
        DataFrame
            By response: `estimate`, `se`, `df`, `t`, and its own `p_value` from the t distribution. `p_max_t` is the
            step-down p-value, which controls the chance of any false finding. `p_fdr` is Benjamini and Hochberg's,
            which controls their expected share. Then `lower`, `upper`, and the replicates `n_used`.

        Examples
        --------
        >>> fits = rj.fit_many(sleep[["Reaction"]], "~ Days + (1 | Subject)", sleep)
        >>> bool(fits.test("Days", n_resamples=999, seed=0)["p_max_t"].item() < 0.01)
        True
        """
        name, contrast = self._contrast(term)
        count, level = limits.RESAMPLES_IN_A_STUDY.checked(n_resamples), confidence_level(level)
        choice = default_for_many_responses(self._whole.model) if scheme is None else schemes.choose(scheme)
        run = Run(self._whole, choice, choose_seed(seed), Settings.of(**settings))
        run.caution()
        results = self._results
        if np.isnan(results.loglik).all():
            raise DataError("No response has a fit, so there is nothing to test. Their status says why.")
        if not run.scheme.draws_by_cluster and any(solved.block.is_reweighted for solved in results.solved):
            results = fit_all(self._responses, self._whole, run.settings, Bar(), reweights=False)
        estimate = results.params[:, : len(contrast)] @ contrast
        table = joint_test(run, results.solved, self._responses.names, estimate, contrast, count, level)
        table.attrs.update(term=name, title=f"{name}. {table.attrs['title']}")
        return table

    def _contrast(self, term: Any) -> tuple[str, Annotated[np.ndarray, "p"]]:
        """Its name, and its weights on the coefficients. A factor of two levels stands for its one coefficient."""
        columns = self._whole.design.columns
        if isinstance(term, str):
            of_factor = [name for name in columns if name.startswith(f"{term}[") and "]:" not in name]
            if len(of_factor) > 1:
                raise InputError(
                    f"{term!r} has the coefficients {listing(of_factor)}. Test one, or a contrast of them."
                )
            (name,) = among(of_factor or [term], columns, "term", "coefficient")
            term = Contrasts({name: {name: 1}})
        rows = Contrasts.of(term).rows(self._whole.design)
        if len(rows) > 1:
            raise InputError(f"test takes one contrast, not {listing(rows)}. Test them in turn.")
        return next(iter(rows.items()))

    def __getitem__(self, name: Hashable) -> Fit:
        names = self._responses.names
        if not (isinstance(name, Hashable) and name in names):
            raise InputError(f"There is no response {name!r}. {suggestion(str(name), names)}")
        return Fit(prepare(design_of(self._responses, names.get_loc(name)), self._whole.layout.structure.reml))

    def __iter__(self) -> Any:
        return iter(self._responses.names)

    def __len__(self) -> int:
        return len(self._responses.names)

    def __repr__(self) -> str:
        return f"{self._title()}\n{as_text(self.params, most=6)}"

    def _repr_html_(self) -> str:
        return as_html(self._title(), self.params, most=6)

    @property
    def _formula(self) -> str:
        return str(self._whole.design.formula).partition(" ")[2]

    def _title(self) -> str:
        return f"Fits: {self._formula}, {len(self):,} responses ({_counted(self.status)})"

    def _warn_of_failures(self) -> None:
        codes = self._results.status
        if (failed := self.status[(codes == SEPARATED) | (codes >= NOT_CONVERGED)]).size:
            warn(
                f"{len(failed):,} of {len(self):,} responses have no fit ({_counted(failed)}): "
                f"{listing(failed.index, 3)}. Their rows are NaN, and fits[name] says why."
            )


def _counted(status: pd.Series) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in status.value_counts(sort=False).items() if count)
