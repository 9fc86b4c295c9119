"""The random effect block bootstraps: REB (Chambers and Chandra 2013), PREB and MREB (Tho, Chambers and Welsh 2025).

Least squares splits each cluster's marginal residuals into an effect and errors, r_i = Z_i u_i + e_i. Then

    y*_i = X_i beta + Z_i u*_i + e*_i,

where u*_i is drawn uniformly from the u, and e*_i with replacement from the errors of one *donor* cluster.
Before that, the pools may be scaled to the fitted standard deviations s_u and s_e. For a random intercept:

    scaling   effects                                errors
    "reb"     (u - mean u) s_u / rms(u)              e s_e / rms(e)
    "preb"    (u - mean u) s_u / rms(u - mean u)     e s_e / rms(e)
    "mreb"    as "preb"                              e s_e / sqrt(mean over clusters of rms(e_i)^2)

With slopes, Cholesky factors of the covariances take the place of s_u and rms(u).

A donor's errors must have mean zero, or that mean would act as a random intercept. Least squares sees to this
where Z spans an intercept and rows have no weights. Elsewhere they are centred. A cluster is *bare* if its Z is zero,
so that it has no effect, and the rows of all bare clusters form one donor.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated, Literal, NamedTuple

import numpy as np

from rebjax.common.arrays import Flags, Floats, Integers, namespace
from rebjax.errors import SchemeError
from rebjax.models import Model
from rebjax.models.estimates import Estimate
from rebjax.models.layout import Layout
from rebjax.models.samples import Sample, Stretch
from rebjax.numerics.loops import stored
from rebjax.numerics.matrices import diagonal, rank_tolerance, recolour
from rebjax.numerics.rows import kept_first, running_total, take
from rebjax.numerics.streams import Streams, ranges, scale_down
from rebjax.numerics.sweep import sweep
from rebjax.schemes import needs
from rebjax.schemes.base import Assumption, ErrorPool, Fitted, Scheme

_RANK_TOLERANCE = 1e-12  # an eigenvalue of Z_i'Z_i below this share of the largest counts as zero
_SPANNED_SHARE = 1 - 1e-3  # Z_i spans an intercept if it explains this much of the squares of a column of ones

Effects = Annotated[Floats, "clusters q"]
PerRow = Annotated[Floats, "rows"]
PerCluster = Annotated[Floats, "clusters"]
ClusterFlags = Annotated[Flags, "clusters"]


class _Pools(NamedTuple):
    effects: Effects  # the first `n_effects` are in the pool
    n_effects: Integers
    errors: Floats  # a zero for padding, the layout's rows, and then the bare rows again, side by side
    donors: tuple[Integers, ...]  # `ranges` of the errors: one per cluster, or one per row where donors go by size
    estimate: Estimate


@dataclass(frozen=True)
class Block(Scheme):
    """One member of the family, as docs/schemes.md lists them."""

    label: str
    scaling: Literal["none", "reb", "preb", "mreb"]
    donor: Literal["uniform", "size", "self"]  # drawn uniformly, drawn in proportion to size, or the cluster itself
    postscaling: str | None = None  # see `postscale.py`
    centres_errors: bool = False  # `bind` sets this and the next
    n_bare_rows: int = 0
    takes_padding = True
    draws_with_numpy = True
    reuses_data = True

    @property
    def name(self) -> str:
        return self.label

    @property
    def adjustment(self) -> str | None:
        return self.postscaling

    @property
    def assumptions(self) -> frozenset[Assumption]:
        assumes: dict[Assumption, bool] = {
            "one spread": True,
            "normal": self.postscaling == "calibrate",
            "large clusters": self.scaling == "none" and not self.postscaling,
            "own errors": self.donor == "self",
        }
        return frozenset(name for name in assumes if assumes[name])

    def obstacle(self, model: Model) -> str | None:
        why_nested = "it gives each cluster one donor, and a row here has a cluster of each factor"
        of_factors = needs.nested_factors(model, why_nested) or needs.one_factor(model)
        return needs.additive_errors(model) or of_factors or needs.dependence_in_the_model(model)

    def bind(self, model: Model, groups: tuple[str, ...], generations: int = 1) -> Scheme:
        """Check that least squares can fill both pools, and see whether the donors need centring."""
        layout = model.layout
        q = layout.z.shape[1]
        zz = layout.cluster_products(layout.z, layout.z)
        if not q:  # the errors are centred as they are whitened
            return self
        n_full_rank = int((np.linalg.matrix_rank(zz, hermitian=True, rtol=_RANK_TOLERANCE) == q).sum())
        if n_full_rank <= q or layout.structure.largest <= q:
            raise SchemeError(
                f"{self.name} estimates each cluster's {q} effect(s) by least squares, which needs more "
                f"than {q} clusters that determine them all, and rows to spare. {groups[0]!r} has {n_full_rank}, "
                f"of up to {layout.structure.largest} rows. Use 'cgr', 'parametric', 'wild' or 'cluster'."
            )
        centres_errors = layout.structure.weighted or _some_cluster_lacks_an_intercept(layout, zz)
        n_bare_rows = layout.sizes[np.asarray(_is_bare(layout))].sum()
        return replace(self, centres_errors=bool(centres_errors), n_bare_rows=int(n_bare_rows))

    def uncorrected(self) -> Scheme:
        return replace(self, centres_errors=False, n_bare_rows=0)

    def cautions(self, model: Model) -> list[str]:
        layout = model.layout
        if not self.name.startswith("reb") or np.ptp(layout.sizes) == 0:
            return []
        return [
            f"{self.name} assumes equal cluster sizes, and these run from {layout.sizes.min():.0f} to "
            f"{layout.sizes.max():.0f}; its intervals can be far off. Use 'preb1'."
        ]

    def chance_of_failure(self, model: Model) -> float:
        """The chance that no cluster's errors vary, as when each has a singleton for its donor.

        n draws from a donor with d distinct errors are all alike with probability d^(1 - n).
        """
        if self.donor == "self" or self.n_bare_rows:
            return 0.0
        layout = model.layout
        sizes, n_of_size = np.unique(layout.sizes[layout.sizes > 0], return_counts=True)
        has_spare_rows = sizes > layout.z.shape[1]  # least squares leaves any other cluster no errors
        n_distinct = np.where(has_spare_rows, sizes, 1)
        donor_weights = n_of_size * (sizes if self.donor == "size" else 1)
        chance_all_alike = n_distinct ** (1 - sizes[:, None]) @ donor_weights / donor_weights.sum()
        return float(np.prod((chance_all_alike**n_of_size)[has_spare_rows]))

    def pools(self, model: Model, fitted: Fitted) -> _Pools:
        """Split the residuals, centre and scale the parts, and arrange the errors by donor."""
        layout, estimate = model.layout, fitted.estimate
        xp = namespace(fitted.residuals, layout.x)
        effects, in_pool, errors = _split_residuals(model, fitted)
        is_bare = _is_bare(layout)
        if self.centres_errors:
            errors = errors - layout.mask * layout.to_rows(self._donor_means(layout, errors, is_bare), 0)
        if self.scaling != "none":
            effects = self._scaled_effects(effects, in_pool, estimate.covariance(0)[..., 0])
            errors = self._scaled_errors(layout, errors, is_bare, estimate.sigma2)
        errors, donors = self._by_donor(layout, errors, is_bare)
        return _Pools(kept_first(effects, in_pool), in_pool.sum(), xp.append(0, errors), donors, estimate)

    def _scaled_effects(self, effects: Effects, in_pool: ClusterFlags, covariance: Annotated[Floats, "q q"]) -> Effects:
        """Centre the pool, and take its second moment to the fitted covariance. REB's moment is about zero."""
        chance = in_pool[:, None] / in_pool.sum().astype(effects.dtype)
        centred = effects - (chance * effects).sum(axis=0)
        deviations = effects if self.scaling == "reb" else centred
        second_moment = (chance * deviations).T @ deviations
        return recolour(centred, second_moment, covariance)

    def _scaled_errors(self, layout: Layout, errors: PerRow, is_bare: ClusterFlags, sigma2: Floats) -> PerRow:
        """Take the errors' mean square to sigma^2. MREB averages it over clusters, and the others over rows."""
        xp = namespace(errors, layout.x)
        by_cluster = self._donor_means(layout, errors**2, is_bare)
        weights = layout.sizes.clip(max=1) if self.scaling == "mreb" else layout.sizes
        mean_square = by_cluster @ weights / weights.sum()
        return errors * xp.sqrt(sigma2 / xp.where(mean_square > 0, mean_square, 1))

    def _donor_means(self, layout: Layout, values: PerRow, is_bare: ClusterFlags) -> PerCluster:
        """The mean of the values over the donor that each cluster belongs to."""
        sums = layout.cluster_sums(values)
        cluster_means = sums / layout.sizes.clip(min=1)
        if not self.n_bare_rows:
            return cluster_means
        bare_mean = (is_bare * sums).sum() / self.n_bare_rows
        return namespace(cluster_means).where(is_bare, bare_mean, cluster_means)

    def _by_donor(self, layout: Layout, errors: PerRow, is_bare: ClusterFlags) -> tuple[Floats, tuple[Integers, ...]]:
        """The errors with each donor's side by side, and a list of equally likely donors as ranges of them."""
        xp = namespace(errors, layout.x)
        sizes = layout.sizes.astype(np.int32)
        n_rows_before = running_total(sizes) - sizes
        starts = take(layout.real, n_rows_before * (sizes > 0))
        if self.n_bare_rows:
            starts = xp.where(is_bare, len(errors), starts)
            sizes = xp.where(is_bare, self.n_bare_rows, sizes)
            is_bare_row = layout.mask * layout.to_rows(is_bare, 0) > 0
            errors = xp.append(errors, kept_first(errors, is_bare_row)[: self.n_bare_rows])
        donors = ranges(starts, sizes, self._largest_donor(layout), len(errors))
        if self.donor == "size":  # the cluster of a uniformly drawn row
            donors = tuple(take(layout.to_rows(values, 0), layout.real) for values in donors)
        return errors, donors

    def _largest_donor(self, layout: Layout) -> int:
        return max(layout.structure.largest, self.n_bare_rows)

    def draw(self, model: Model, pools: _Pools, streams: Streams) -> Sample:
        """Give each cluster an effect and, independently, a donor from which its rows draw their errors."""
        layout = model.layout
        n_clusters = len(layout.sizes)
        n_donors = layout.counts[-1] if self.donor == "size" else layout.counts[0]
        effect_words, donor_words = streams.fork(0).word_pairs(n_clusters)

        effect_index = stored(scale_down(effect_words, pools.n_effects, n_clusters))
        effects = stored(take(pools.effects, effect_index))

        donor_index: Integers = np.arange(n_clusters, dtype=np.int32)[:, None]
        if self.donor != "self":
            donor_index = stored(scale_down(donor_words, n_donors, len(pools.donors[0])))
        donor_of_cluster = [stored(take(values, donor_index)) for values in pools.donors]
        row_streams = streams.fork(1)

        def errors_in(stretch: Stretch) -> Annotated[Floats, "rows B"]:
            donor_of_slot = tuple(take(values, stretch.slots(layout.slots.index)) for values in donor_of_cluster)
            mask = stretch.rows(layout.mask)
            return stretch.of(row_streams).resample_rows(pools.errors, donor_of_slot, self._largest_donor(layout), mask)

        return model.sample_of(errors_in, (effects.swapaxes(1, 2),), pools.estimate)

    @property
    def draws_populations(self) -> bool:
        return self.postscaling is None

    def new_effects(self, pools: _Pools, streams: Streams, count: int) -> Floats:
        return take(pools.effects, streams.integers(count, int(pools.n_effects))).swapaxes(1, 2)

    def error_pool(self, model: Model, pools: _Pools) -> ErrorPool:
        """One donor's few errors would be a poor law for a whole population, so it takes those of all the donors."""
        layout = model.layout
        per_row = 1 / layout.to_rows(layout.sizes.clip(min=1), 0) if self.donor == "uniform" else 1
        return ErrorPool.of(pools.errors[1 : 1 + len(layout.mask)], layout.mask * per_row)


def _is_bare(layout: Layout) -> ClusterFlags:
    """In a model without effects none is, so that each cluster is a donor of its own."""
    return ~layout.reaches(0, slice(None)) & layout.structure.has_effects


def _some_cluster_lacks_an_intercept(layout: Layout, zz: Annotated[Floats, "clusters q q"]) -> bool:
    """Z_i spans a column of ones if its projection keeps all of their squares: 1'Z (Z'Z)^+ Z'1 = n_i."""
    z_sums = layout.cluster_sums(layout.z)[..., None]
    zz_inverse = np.linalg.pinv(zz, hermitian=True, rtol=_RANK_TOLERANCE)
    explained = (z_sums.swapaxes(1, 2) @ zz_inverse @ z_sums)[:, 0, 0]
    return bool((explained < _SPANNED_SHARE * layout.sizes).any())


def _split_residuals(model: Model, fitted: Fitted) -> tuple[Effects, ClusterFlags, PerRow]:
    """Regress each cluster's residuals on its Z, for the effects u_i, whether Z_i has full rank, and the errors e_i.

    Correlated errors are whitened first, so that it is generalised least squares.
    """
    layout = model.layout
    z = model.whiten(layout.z, fitted.estimate)
    residuals = model.whiten(fitted.residuals, fitted.estimate)
    columns = namespace(z, residuals).concatenate([z, residuals], axis=1)
    products = layout.cluster_products(columns, columns).transpose(1, 2, 0)
    regression = sweep(products, z.shape[1], rank_tolerance(z.dtype) * diagonal(products))
    effects = regression.coefficients[:, 0].T
    errors = residuals - (z * layout.to_rows(effects, 0)).sum(axis=1, keepdims=True)
    if model.extras:  # whitened, the intercept no longer centres them
        _, errors = layout.centre(errors)
    return effects, ~regression.deficient, errors[:, 0]
