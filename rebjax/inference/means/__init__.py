"""Marginal means, their differences, and any other linear combinations of the coefficients."""
