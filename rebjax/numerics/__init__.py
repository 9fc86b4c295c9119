"""Batched small matrices, searches and random streams. Nothing here knows mixed models."""
