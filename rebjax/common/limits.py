"""The stated limit of each argument that counts something.

A value beyond its limit is refused before any work is done. Within it, a call still checks the memory that it needs.
"""

from __future__ import annotations

from collections.abc import Sized
from typing import Any, NamedTuple

from rebjax.errors import TooLargeError, whole_number


class Limit(NamedTuple):
    argument: str
    most: int
    way_out: str = "Lower it."

    def checked(self, value: Any, least: int = 1, argument: str | None = None) -> int:
        """Return `value` as an int, or refuse it by its argument's name."""
        argument = argument or self.argument
        count = whole_number(value, argument, least)
        if count > self.most:
            shown = f"{count:,}" if count < 10**18 else "so many"
            raise TooLargeError(f"{argument} can be at most {self.most:,}, not {shown}. {self.way_out}")
        return count

    def check_length(self, values: Any, argument: str) -> None:
        """Refuse a sequence that is too long, before it is written out."""
        if isinstance(values, range):
            self.checked((values.stop - values.start) // values.step if values else 0, 0, f"The length of {argument}")
        elif isinstance(values, Sized) and getattr(values, "ndim", None) != 0:
            self.checked(len(values), 0, f"The length of {argument}")


RESAMPLES = Limit(
    "n_resamples", 2**31 - 2**20, "Combine runs with different seeds."
)  # a replicate's number has 32 bits
RESAMPLES_IN_A_STUDY = Limit("n_resamples", 10**7)
INNER_RESAMPLES = Limit("n_inner", 10**6)
DATASETS = Limit("n_datasets", 10**8, "Combine runs with different seeds.")
RESPONSES = Limit("The number of responses", 10**7, "Fit them in parts.")  # each one's number must fit a float32
BATCH = Limit("batch_size", 10**9)
CLUSTERS = Limit("clusters", 10**7)
SIZE = Limit("size", 10**7)
TRIALS = Limit("trials", 10**9)
ROWS = Limit("The rows of a simulated design", 10**8, "Use fewer or smaller clusters.")
VALUES = Limit("values", 10**6, "Give fewer.")  # in a list of them, such as `at` or `effect`
PANELS = Limit("n", 1000)
REACH = Limit("reach", 10**7)
PLANS = Limit("The combinations of clusters, size and trials", 10**4, "Give fewer.")
