"""Fit the polynomial of `determinant`, once, on the host.

The expected information at a fit gives an ellipsoid that nearly all replicates' estimates will lie in. The exact
log |V_f| and W' V_f^-1 W are worked out at random points of it, and the polynomial is fitted to them by least
squares, with more terms and points until it predicts each point from the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated

import numpy as np

from rebjax.common.arrays import Floats
from rebjax.models.crossed.blocks import Shape
from rebjax.models.crossed.columns import Columns
from rebjax.models.crossed.determinant import Determinant, covariances_of
from rebjax.models.crossed.points import way_to_outputs
from rebjax.models.layout import Structure
from rebjax.numerics.loops import derivatives_at_zero
from rebjax.numerics.polynomials import Polynomial, approximate, cheapest_powers

_FEW_UNITS = 50  # with fewer, a level's estimate varies too much for a polynomial, and it is kept exact
_MOST_EXACT_COLUMNS = 48  # of a block, since every replicate factors them
_RADIUS = 6.0  # of the ellipsoid, in standard errors
_MARGIN = 1.05  # how much further the points go, so that its edge is not extrapolated

# Errors in the deviance, which move an estimate by fewer standard errors than that.
_WANTED_ERROR = 2e-5
_ALLOWED_ERROR = 1e-3  # once the polynomial has all the terms that it may
_LEAST_TERM = 1e-5  # the expected size of the last term in the first attempt
_ROOM_TO_GROW = 2  # times that attempt's terms must be allowed, or none is made

_LEAST_INFORMATION = 1e-300  # only so as not to divide by zero
_LEAST_EIGENVALUE = 1e-8  # of the information with a unit diagonal; below it a variance is not identified
_LEAST_SQUARES = 1e-9  # of a column, over the largest cross-product; an empty unit has none
_REFLECTION = 8  # a point beyond the boundary is moved inside, this many times nearer to it


def determinant_near(
    structure: Structure,
    columns: Columns,
    factors: Sequence[Annotated[Floats, "q q 1"]],
    information: Annotated[np.ndarray, "entries entries"],
    most_terms: int,
) -> Determinant | None:
    """Fit a polynomial around these factors, or give None if none of `most_terms` terms is accurate enough.

    `information` is that of all the Psi, with the residual variance profiled out.
    """
    exact_shape = _exact_shape(structure, columns.shape)
    n_exact = len(exact_shape.levels)
    covariances = covariances_of(factors[n_exact:])
    offsets = tuple(
        _offset(structure, columns, level, covariance, information)
        for level, covariance in enumerate(covariances, n_exact)
    )
    unset = np.zeros(0)  # the offsets define the variables, and the ellipsoid is then found in those
    determinant = Determinant(offsets, unset, unset, unset, None, structure, exact_shape, columns.block.count)

    axes = _ellipsoid_axes(determinant, covariances, information)
    if axes is None:
        return None
    widths = _MARGIN * np.linalg.norm(axes, axis=1, keepdims=True)
    centre = determinant.variables(covariances)
    determinant = replace(determinant, centre=centre, widths=widths, whitening=np.linalg.inv(axes))

    powers, n_terms = _rank_terms(widths[:, 0], most_terms)
    if _ROOM_TO_GROW * n_terms > most_terms:
        return None
    polynomial = _fit_polynomial(determinant, columns, covariances, axes, powers, n_terms)
    return None if polynomial is None else replace(determinant, polynomial=polynomial)


def _exact_shape(structure: Structure, shape: Shape) -> Shape:
    """Choose the levels to keep exact: the first ones, as long as they have few units."""
    n_exact = 0
    for units, span in zip(structure.units, shape.spans):
        if units >= _FEW_UNITS or span.stop > _MOST_EXACT_COLUMNS:
            break
        n_exact += 1
    return shape.part(slice(n_exact))


def _offset(
    structure: Structure,
    columns: Columns,
    level: int,
    covariance: Annotated[Floats, "q q 1"],
    information: Annotated[np.ndarray, "entries entries"],
) -> Annotated[np.ndarray, "q q 1"]:
    """Find the variances with which a level's units are estimated, as if each were observed once with an error.

    A variance psi would then have the information units / (2 (psi + offset)^2), which is solved for the offset.
    It is at least what it would be if all other effects were known.
    """
    variance_entries = [structure.all_entries.index((level, j, j)) for j in range(len(covariance))]
    of_variances = information.diagonal()[variance_entries].clip(min=_LEAST_INFORMATION)
    total_variance = np.sqrt(structure.units[level] / (2 * of_variances))
    least = 1 / np.asarray(columns.mean_zz[level])[..., 0].diagonal()
    return np.diag(np.maximum(total_variance - covariance[..., 0].diagonal(), least))[..., None]


def _ellipsoid_axes(
    determinant: Determinant,
    covariances: list[Annotated[Floats, "q q 1"]],
    information: Annotated[np.ndarray, "entries entries"],
) -> Annotated[np.ndarray, "k k"] | None:
    """Find the matrix that takes the unit ball to the ellipsoid, or None if the information is singular.

    It is the radius times a root of the variables' covariance, which comes by the delta method.
    """
    structure = determinant.structure

    def variables_after(change: Floats) -> Floats:
        steps = [structure.patterns(level, np.dtype(float)) @ change for level in determinant.fitted_levels]
        return determinant.variables([psi + step[..., None] for psi, step in zip(covariances, steps)])[:, 0]

    diagonal = information.diagonal()
    values, vectors = np.linalg.eigh(information / np.sqrt(np.outer(diagonal, diagonal)))
    if not values[0] > _LEAST_EIGENVALUE:
        return None
    d_variables_d_psi = derivatives_at_zero(variables_after, np.eye(len(information))).T
    root = d_variables_d_psi / np.sqrt(diagonal) @ (vectors / values**0.5)
    return np.linalg.cholesky(root @ root.T) * _RADIUS


def _rank_terms(widths: Annotated[np.ndarray, "k"], most_terms: int) -> tuple[Annotated[np.ndarray, "terms k"], int]:
    """List the monomials' powers by their expected size, and count those for a first attempt.

    The function has no singularity within pi of a real log pivot. So with each power of a variable its terms shrink
    by rho, the parameter of the Bernstein ellipse that reaches so far.
    """
    distance = np.pi / widths
    log_rho = np.log(distance + np.hypot(1, distance))
    powers = cheapest_powers(log_rho, most_terms)
    return powers, int((powers @ log_rho <= -np.log(_LEAST_TERM)).sum())


def _fit_polynomial(
    determinant: Determinant,
    columns: Columns,
    covariances: list[Annotated[Floats, "q q 1"]],
    axes: Annotated[np.ndarray, "k k"],
    powers: Annotated[np.ndarray, "terms k"],
    n_terms: int,
) -> Polynomial | None:
    """Fit the outputs' departures from the centre, with each cross-product relative to the norms of its columns."""
    generator = np.random.default_rng(0)
    exact_outputs = way_to_outputs(columns, determinant.exact_shape, covariances)
    logdet, gram = exact_outputs(covariances)
    norms = np.sqrt(gram.diagonal(0, 1, 2).clip(min=_LEAST_SQUARES * gram.max(initial=0)))
    at_centre = np.append(logdet, gram)
    scales = np.append(1, norms[:, :, None] * norms[:, None])

    def sample(n_points: int) -> tuple[np.ndarray, np.ndarray]:
        points = _covariances_at(determinant, determinant.centre + axes @ _in_ball(generator, len(axes), n_points))
        outputs = []
        for j in range(n_points):
            logdet, gram = exact_outputs([psi[..., [j]] for psi in points])
            outputs.append(np.append(logdet, gram))
        return np.transpose(determinant.in_box(points)), (np.array(outputs) - at_centre) / scales

    polynomial = approximate(sample, powers, n_terms, _WANTED_ERROR, _ALLOWED_ERROR)
    if polynomial is None:
        return None
    coefficients = polynomial.coefficients * scales[:, None]
    coefficients[:, 0] += at_centre
    return polynomial._replace(coefficients=coefficients)


def _in_ball(generator: np.random.Generator, k: int, n_points: int) -> Annotated[np.ndarray, "k points"]:
    """Draw points in the unit ball and its margin, somewhat more densely towards the edge."""
    directions = generator.normal(size=(k, n_points))
    radii = _MARGIN * generator.random(n_points) ** (1 / (k + 1))
    return directions * (radii / np.linalg.norm(directions, axis=0))


def _covariances_at(
    determinant: Determinant, variables: Annotated[np.ndarray, "k points"]
) -> list[Annotated[Floats, "q q points"]]:
    """Invert `Determinant.variables`. A negative eigenvalue is reflected, since many fits lie near the boundary."""
    n_points = variables.shape[1]
    next_variables = iter(variables)
    covariances = []
    for level, offset in zip(determinant.fitted_levels, determinant.offsets):
        q = len(offset)
        lower = np.tile(np.eye(q), (n_points, 1, 1))
        pivots = np.zeros((n_points, q))
        for i, j in determinant.structure.entries(level):
            if i == j:
                pivots[:, j] = np.exp(next(next_variables))
            else:
                lower[:, i, j] = next(next_variables)
        values, vectors = np.linalg.eigh((lower * pivots[:, None]) @ lower.swapaxes(1, 2) - offset[..., 0])
        values = np.where(values < 0, -values / _REFLECTION, values)
        covariances.append(np.moveaxis((vectors * values[:, None]) @ vectors.swapaxes(1, 2), 0, -1))
    return covariances
