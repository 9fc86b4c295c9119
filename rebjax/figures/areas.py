"""Small-area estimates beside the areas' direct ones."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rebjax.figures.caterpillars import caterpillar
from rebjax.figures.panels import COLOURS, finish, literal, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SMALLEST_MARKER, _LARGEST_MARKER = 6, 70


def draw_areas(table: pd.DataFrame, quantity: str, title: str) -> Figure:
    sampled = table[table["n"] > 0]
    are_unequal = sampled["n"].nunique() > 1
    heading = "Each sampled area" + "; a larger point has a larger sample" * are_unequal
    figure, (against, in_order) = panels([heading], 8, 3.4, wide=[""])
    largest = _LARGEST_MARKER if are_unequal else 3 * _SMALLEST_MARKER
    sizes = _SMALLEST_MARKER + (largest - _SMALLEST_MARKER) * sampled["n"] / sampled["n"].max()
    against.scatter(sampled["direct"], sampled["estimate"], s=sizes, color=COLOURS[0], alpha=0.6, linewidths=0)
    centre = sampled["estimate"].mean()
    against.axline((centre, centre), slope=1, color="grey", linestyle=":", linewidth=1)
    against.set_xlabel("direct estimate", fontsize=8)
    against.set_ylabel("model's estimate", fontsize=8)

    caterpillar(in_order, {"estimate and interval": table})
    direct = table["direct"].to_numpy()[np.argsort(table["estimate"].to_numpy(), kind="stable")]
    in_order.plot(direct, "x", color=COLOURS[1], markersize=4, label="direct estimate")
    in_order.set_ylabel(literal(quantity), fontsize=8)
    return finish(figure, in_order, title)
