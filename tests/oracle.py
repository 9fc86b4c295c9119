"""Dense NumPy versions of the likelihood, written from the textbook formulas and sharing no code with rebjax."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import special, stats
from scipy.optimize import minimize, minimize_scalar

REFERENCE = json.loads((Path(__file__).parent / "reference" / "values.json").read_text())
REFERENCE["fits"] |= json.loads((Path(__file__).parent / "reference" / "crossed.json").read_text())["fits"]


def profile(y, X, V, reml):
    """Log-likelihood, beta and the residual variance, for a covariance proportional to V."""
    factor = np.linalg.cholesky(V)
    Xw, yw = np.linalg.solve(factor, X), np.linalg.solve(factor, y)
    beta = np.linalg.lstsq(Xw, yw, rcond=None)[0]
    dof = len(y) - X.shape[1] * reml
    variance = ((yw - Xw @ beta) ** 2).sum() / dof
    logdet = 2 * np.log(np.diag(factor)).sum() + reml * np.linalg.slogdet(Xw.T @ Xw)[1]
    return -(logdet + dof * (1 + np.log(2 * np.pi * variance))) / 2, beta, variance


def intercept_fit(y, X, groups, reml=True):
    """Parameters, log-likelihood and the number of local maxima of a random-intercept model, by brute force."""
    same = np.equal.outer(groups, groups)

    def loss(ratio):
        return -profile(y, X, np.eye(len(y)) + ratio * same, reml)[0]

    grid = np.append(0, np.geomspace(1e-4, 1e7, 90))
    padded = np.array([np.inf, *map(loss, grid), np.inf])
    dips = np.flatnonzero((padded[1:-1] < padded[:-2]) & (padded[1:-1] <= padded[2:]))
    bounds = [(grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]) for k in dips]
    ratio = min([0, *(minimize_scalar(loss, bounds=b, options={"xatol": 1e-12}).x for b in bounds)], key=loss)
    loglik, beta, variance = profile(y, X, np.eye(len(y)) + ratio * same, reml)
    return np.array([*beta, ratio * variance, variance]), loglik, len(dips)


def covariance(design, varcomp):
    """The N x N covariance for variance parameters in rebjax's order."""
    values, V = list(varcomp), 0
    for level in design.levels:
        G = np.zeros((len(level.columns),) * 2)
        for span in level.spans:
            block = range(span.start, span.stop)
            for a, b in [(a, a) for a in block] + [(a, b) for a in block for b in block if a < b]:
                G[a, b] = G[b, a] = values.pop(0)
        V = V + np.equal.outer(level.codes, level.codes) * (level.Z @ G @ level.Z.T)
    sd = np.ones(len(design.y)) if design.weights is None else design.weights**-0.5
    log_ratios, own = np.split(values[1:], [design.D.shape[1]])
    sd = sd * np.exp(design.D @ log_ratios / 2)
    return V + values[0] * np.outer(sd, sd) * correlation(design, *own)


def correlation(design, *values):
    """Of the errors."""
    if design.sequence is None:
        return np.eye(len(design.y))
    codes = design.levels[-1].codes
    same = np.equal.outer(codes, codes)
    if design.correlation.measures_time:
        return same * values[0] ** np.abs(np.subtract.outer(design.sequence, design.sequence))
    place = (same & np.greater.outer(design.sequence, design.sequence)).sum(axis=1)
    *growth, rho = values
    sd = growth[0] ** place if growth else np.ones(len(place))
    return same * np.outer(sd, sd) * rho ** np.abs(np.subtract.outer(place, place))


def derivatives(design, varcomp):
    """dV / d(parameter), by central differences."""
    varcomp = np.asarray(varcomp, float)
    steps = 1e-6 * np.diag(np.abs(varcomp) + 1e-3)
    return [(covariance(design, varcomp + h) - covariance(design, varcomp - h)) / (2 * h.sum()) for h in steps]


def information(design, varcomp, reml):
    P = np.linalg.inv(covariance(design, varcomp))
    if reml:
        P = P - P @ design.X @ np.linalg.solve(design.X.T @ P @ design.X, design.X.T @ P)
    products = [P @ change for change in derivatives(design, varcomp)]
    return np.array([[(a * b.T).sum() / 2 for b in products] for a in products])


def sandwich(design, params):
    p, top = design.X.shape[1], design.levels[0].codes
    P = np.linalg.inv(covariance(design, params[p:]))
    w = P @ (design.y - design.offset - design.X @ params[:p])
    by_row = [(w * (change @ w) - (P * change).sum(axis=1)) / 2 for change in derivatives(design, params[p:])]
    scores = np.column_stack([np.bincount(top, values) for values in by_row])
    influence = (scores - scores.mean(axis=0)) @ np.linalg.inv(information(design, params[p:], reml=False))
    return influence.T @ influence


def best_loglik(design, y, reml, starts=(1.0, 0.2)):
    """The highest log-likelihood that BFGS finds over the relative covariances' Cholesky factors."""
    sd = np.ones(len(y)) if design.weights is None else (design.weights / design.weights.mean()) ** -0.5
    blocks = [
        (np.equal.outer(level.codes, level.codes), level.Z[:, span], np.tril_indices(span.stop - span.start))
        for level in design.levels
        for span in level.spans
    ]
    edges = np.cumsum([len(lower[0]) for *_, lower in blocks])[:-1]

    def loss(theta):
        V, roots = np.diag(sd**2), []
        for (same, Z, lower), entries in zip(blocks, np.split(theta, edges)):
            factor = np.zeros((Z.shape[1],) * 2)
            factor[lower] = entries
            roots.append(Z @ factor)
            V = V + same * (roots[-1] @ roots[-1].T)
        loglik, beta, variance = profile(y, design.X, V, reml)
        P = np.linalg.inv(V)
        w, PX = P @ (y - design.X @ beta), P @ design.X
        in_v = P - reml * PX @ np.linalg.solve(design.X.T @ PX, PX.T) - np.outer(w, w) / variance
        return -loglik, np.concatenate([(Z.T @ (same * in_v) @ root)[at] for (same, Z, at), root in zip(blocks, roots)])

    identity = np.concatenate([1.0 * (lower[0] == lower[1]) for *_, lower in blocks])
    return max(-minimize(loss, size * identity, jac=True, method="BFGS", tol=1e-6).fun for size in starts)


def row_logliks(design, eta, shape=None):
    """Of a generalised model, by SciPy's own densities."""
    family, y, n = design.family, design.counts, design.trials
    if family.name == "binomial":
        chance = {"logit": special.expit, "probit": special.ndtr, "cloglog": lambda x: -np.expm1(-np.exp(x))}
        return stats.binom.logpmf(y, n, chance[family.link](eta))
    mean = np.exp(eta)
    return stats.poisson.logpmf(y, mean) if shape is None else stats.nbinom.logpmf(y, shape, shape / (shape + mean))


def laplace(design, params):
    """The log-likelihood and each row's predictor at the modes, with the rows' derivatives by differences."""
    p, shape = design.X.shape[1], params[-1] if design.family.shape else None
    gaussian = replace(design, weights=None)
    values, vectors = np.linalg.eigh(covariance(gaussian, [*params[p : len(params) - (shape is not None)], 0]))
    root, base = (vectors * np.sqrt(values.clip(min=0)))[:, values > 1e-11], design.offset + design.X @ params[:p]
    v, h = np.zeros(root.shape[1]), 2e-2
    for _ in range(50):
        a, b, here, c, d = (row_logliks(design, base + root @ v + step * h, shape) for step in range(-2, 3))
        score, weight = (a - 8 * b + 8 * c - d) / (12 * h), (a - 16 * b + 30 * here - 16 * c + d) / (12 * h * h)
        hessian = np.eye(len(v)) + (root.T * weight) @ root
        step = np.linalg.solve(hessian, root.T @ score - v)
        v += step / max(1, np.abs(root @ step).max(initial=0))
        if np.abs(step).max(initial=0) < 1e-11:
            break
    return here.sum() - (v @ v + np.linalg.slogdet(hessian)[1]) / 2, base + root @ v


def integrated(design, params):
    """The log-likelihood of one scalar effect, by the trapezoidal rule on a fine grid."""
    p, (level,), grid = design.X.shape[1], design.levels, np.linspace(-9, 9, 1201)
    eta = design.offset + design.X @ params[:p] + np.outer(grid, np.sqrt(params[p]) * level.Z[:, 0])
    rows = row_logliks(design, eta, params[-1] if design.family.shape else None).clip(min=-1e30)
    by_cluster = rows @ np.equal.outer(level.codes, np.arange(len(level.labels))) + stats.norm.logpdf(grid)[:, None]
    return (special.logsumexp(by_cluster, axis=0) + np.log(grid[1] - grid[0])).sum()
