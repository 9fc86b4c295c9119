"""Keep the meaning of statistics that were written for release 0.1.0.

Inside a statistic, ready-made means are an array. In 0.1.0 they are the pair (names, values), so `means(r)[1]` is the
second mean in one reading and all the means in the other. A function that computes with them is therefore tried on
both, and gets the pair if it runs on that.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from rebjax.engine.tracing import Built, Call
from rebjax.errors import warn


def build_as_written(build: Callable[[Call], Built], call: Call, quiet: bool) -> Built:
    """`build(call)`, unless the function takes its means as a pair."""
    try:
        on_arrays = build(call)
    except Exception:
        on_pairs = _on_pairs(build, call)
        if on_pairs is None:
            raise
        return on_pairs

    on_pairs = _on_pairs(build, call)
    if on_pairs is None:
        return on_arrays
    if not quiet:
        warn(
            "This statistic can take its ready-made means in two ways. It gets the pair (names, values), as in 0.1.0, "
            "so means(r)[1] is all of the means. Write means(r).values for those, or means(r)[..., 1] for the second."
        )
    return on_pairs


def _on_pairs(build: Callable[[Call], Built], call: Call) -> Built | None:
    """None if the form of the means does not matter to the function, or if it fails or gives nothing on a pair."""
    if not call.computes_with_means:
        return None
    try:
        built = build(replace(call, gives_pairs=True))
    except Exception:
        return None
    return built if built.columns else None
