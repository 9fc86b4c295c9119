"""Scenarios, and studies of how often intervals cover in them."""

from rebjax.studies import laws

__all__ = ["laws"]
