"""All that relies on formulaic's private parts: its notes on a value, and its rank reduction.

tests/test_private_parts.py fails if they change.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from formulaic.materializers import PandasMaterializer
from formulaic.materializers.types import FactorValues, ScopedFactor, ScopedTerm


def unwrapped(value: Any) -> Any:
    """The value without formulaic's notes on how to code it."""
    return value.__wrapped__ if isinstance(value, FactorValues) else value


def has_own_coding(value: Any) -> bool:
    """Whether the formula says how to code this value, as `C(x, Sum)` does."""
    return isinstance(value, FactorValues) and value.__formulaic_metadata__.encoder is not None


class Materializer(PandasMaterializer):
    """formulaic's coding of factors, with a rank reduction that stays quick for interactions of many factors."""

    REGISTER_NAME = "rebjax"
    INTERFACE_EXPLICIT_OVERRIDES = False

    @classmethod
    def _simplify_scoped_terms(cls, scoped_terms: Iterable[Any]) -> list[Any]:
        """Merge `rest` and `rest:reduced factor` into `rest:full factor` until nothing merges.

        formulaic's own result, in its order. It searches every pair afresh after each merge, which takes minutes
        for the 1,024 parts of ten factors; here each partner is looked up.
        """
        kept: dict[frozenset[tuple[str, bool]], tuple[int, Any]] = {}
        for position, term in enumerate(sorted(scoped_terms, key=lambda term: len(term.factors))):
            while True:
                key = frozenset((part.factor.expr, part.reduced) for part in term.factors)
                partners = [(kept[key - {part}][0], part) for part in key if part[1] and key - {part} in kept]
                if not partners:
                    break
                merged = min(partners)[1]
                partner = kept.pop(key - {merged})[1]
                parts = [ScopedFactor(p.factor, p.reduced and p.factor.expr != merged[0]) for p in term.factors]
                term = ScopedTerm(parts, scale=partner.scale * term.scale)
            kept[key] = position, term
        return [term for _, term in kept.values()]
