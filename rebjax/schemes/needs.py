"""What a scheme can need of a model. Each function says what stands in the way, or gives None if nothing does.

The words follow "is not defined for a model with".
"""

from __future__ import annotations

from rebjax.models import Model


def additive_errors(model: Model, why: str | None = None) -> str | None:
    family = model.layout.structure.family
    if family.has_errors:
        return None
    why = why or f"it adds residuals to a mean, which would not give {family.possible_values}"
    return f"a {family.name} response: {why}"


def independent_errors(model: Model) -> str | None:
    return model.dependence


def dependence_in_the_model(model: Model) -> str | None:
    why = "a cluster's mean residual would have no part in the draws"
    return None if model.has_dependent_rows else f"neither random effects nor correlated errors: {why}"


def nested_factors(model: Model, why: str) -> str | None:
    return f"crossed factors: {why}" if model.layout.structure.crossed else None


def independent_clusters(model: Model, why: str) -> str | None:
    """Some factor contains all the others."""
    return None if model.layout.structure.has_clusters else f"crossed factors: {why}"


def clusters_as_cases(model: Model) -> str | None:
    return independent_clusters(
        model,
        "resampling one factor's units ignores the other's variance, and resampling both counts the residual "
        "variance three times",
    )


def one_factor(model: Model) -> str | None:
    depth = model.layout.structure.depth
    return f"{depth} grouping factors" if depth > 1 else None
