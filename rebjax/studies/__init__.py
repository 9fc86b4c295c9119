"""Scenarios, and studies of how often intervals cover in them."""
