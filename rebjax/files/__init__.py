"""Data files and saved results."""
