"""Checks of a fit, against data that are simulated from it and refitted."""
