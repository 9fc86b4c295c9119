"""What the coverage benchmarks have in common: their seed, and their command line."""

import argparse
from collections.abc import Iterable

SEED = 6271  # If you tune a method on this seed's results, change it and record them all again.


def parser(description: str, *, datasets: int, resamples: int | None = None) -> argparse.ArgumentParser:
    """A command line that picks designs and sets the sizes, with these defaults."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("designs", nargs="*", help="parts of the designs' names; by default all")
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--datasets", type=int, default=datasets)
    if resamples is not None:
        parser.add_argument("--resamples", type=int, default=resamples)
    return parser


def named(parts: list[str], designs: Iterable[str]) -> list[str]:
    """The designs whose names contain any of `parts`; without any, all."""
    return [name for name in designs if not parts or any(part in name for part in parts)]
