"""Bands around predictions: of a mean, of a new observation, and of a cluster's effects."""
