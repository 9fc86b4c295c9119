"""From a batch of samples to a batch of estimates. One module or package per model class; this is their registry."""

from __future__ import annotations

from rebjax.design import Design
from rebjax.models.autoregressive import Autoregressive
from rebjax.models.base import Demand, Model
from rebjax.models.correlated import Correlated
from rebjax.models.crossed import Crossed
from rebjax.models.generalized import Generalized
from rebjax.models.intercept import Intercept
from rebjax.models.nested import Nested
from rebjax.models.pooled import Pooled
from rebjax.models.surveyed import Surveyed
from rebjax.models.unequal_crossed import UnequalCrossed

__all__ = ["MODELS", "Demand", "Model", "class_for"]

MODELS: tuple[type[Model], ...] = (
    Surveyed,
    Generalized,
    Autoregressive,
    Intercept,
    Nested,
    Pooled,
    Correlated,
    UnequalCrossed,
    Crossed,
)


def class_for(design: Design) -> type[Model]:
    return next(kind for kind in MODELS if kind.accepts(design))
