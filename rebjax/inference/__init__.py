"""Intervals and tests from replicates."""
