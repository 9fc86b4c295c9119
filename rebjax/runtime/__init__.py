"""Run any kernel. Nothing here knows statistics."""
