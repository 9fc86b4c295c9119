"""From a formula and a frame to validated arrays and names."""

from rebjax.design.arrays import Design
from rebjax.design.build import from_arrays, from_formula
from rebjax.design.levels import Level

__all__ = ["Design", "Level", "from_arrays", "from_formula"]
