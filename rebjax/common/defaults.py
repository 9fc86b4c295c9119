"""Defaults that can be told from the same value when a user passes it."""


class Unstated(str):
    """A text argument that the user left out."""


RESPONSE = Unstated("response")
PERCENTILE = Unstated("percentile")
