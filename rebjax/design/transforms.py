"""The transforms of a Gaussian response that can be undone, read from its text in the formula."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.design.arrays import Design
from rebjax.errors import InputError, warn
from rebjax.families.links import Link

_COLUMN = r"(?P<column>`[^`]*`|[A-Za-z_.][\w.]*)"
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_SHIFTED = rf"(?:(?P<before>{_NUMBER})\+)?{_COLUMN}(?P<after>[-+]{_NUMBER})?"
_FUNCTION = re.compile(rf"(?:np\.)?(?P<name>log|log2|log10|log1p|sqrt)\({_SHIFTED}\)")
_RECIPROCAL = re.compile(rf"(?:I\()?\(?1/{_COLUMN}\)?\)?")
_LOG_BASES = {"log": math.e, "log1p": math.e, "log2": 2.0, "log10": 10.0}
KNOWN = "log(y), log(y + c), log1p(y), log2, log10, sqrt and 1 / y"


class Transform(NamedTuple):
    column: str
    link: Link  # whose `mean` undoes it
    average: (
        Callable[[Floats, Floats], Floats] | None
    )  # the mean of y from its transform's mean and variance, if finite
    log_ratio_per_unit: float | None  # if a difference on its scale is the logarithm of a ratio of y's
    centre_in_words: str  # what its mean becomes, once it is undone
    log_rate: float | None = None  # of a logarithm, that of its base


def transform_of(design: Design) -> Transform | None:
    """None if the response is a plain column, or a function that is not known here."""
    if not design.is_transformed:
        return None
    text = re.sub(r"\s+(?=[^`]*(?:`[^`]*`[^`]*)*$)", "", design.response)
    if match := _FUNCTION.fullmatch(text):
        shift = float(match["before"] or 0) + float(match["after"] or 0) + (match["name"] == "log1p")
        column = match["column"].strip("`")
        return _root(column, shift) if match["name"] == "sqrt" else _logarithm(column, shift, _LOG_BASES[match["name"]])
    if (match := _RECIPROCAL.fullmatch(text)) and (design.y > 0).all():
        return _reciprocal(match["column"].strip("`"))
    return None


def required_transform(design: Design, scale: str) -> Transform | None:
    """The same, for a user who has asked to undo any transform."""
    transform = transform_of(design)
    if design.family.link != "identity" and _FUNCTION.fullmatch(design.response.replace(" ", "")):
        message = f"Only a Gaussian response's transform can be undone, so these are means of {design.response}."
        if scale == "original":
            raise InputError(f"{message} Leave scale out.")
        warn(message)
    if design.is_transformed and transform is None:
        raise InputError(
            f"scale={scale!r} can undo {KNOWN}, but not {design.response}. Leave it out, and transform the limits."
        )
    return transform


def _logarithm(column: str, shift: float, base: float) -> Transform:
    rate = math.log(base)

    def undo(x: Floats) -> Floats:
        return namespace(x).exp(rate * x) - shift

    link = Link(undo, lambda x: rate * np.exp(rate * x), lambda y: np.log(y + shift) / rate, (-shift, np.inf), False)
    centre = "medians" if shift else "geometric means"
    return Transform(
        column, link, lambda mean, variance: undo(mean + rate * variance / 2), None if shift else rate, centre, rate
    )


def _root(column: str, shift: float) -> Transform:
    link = Link(
        mean=lambda x: x.clip(min=0) ** 2 - shift,
        slope=lambda x: 2 * x.clip(min=0),
        predictor=lambda y: np.sqrt(y + shift),
        bounds=(-shift, np.inf),
        starts_at_mean=False,
    )
    return Transform(column, link, lambda mean, variance: mean**2 + variance - shift, None, "medians")


def _reciprocal(column: str) -> Transform:
    """Of a positive response, so that a limit at or below zero stands for infinity."""

    def undo(x: Floats) -> Floats:
        xp = namespace(x)
        return xp.where(x <= 0, np.inf, 1 / xp.where(x <= 0, 1, x))

    return Transform(
        column, Link(undo, lambda x: -1 / x**2, np.reciprocal, (0, np.inf), False), None, None, "harmonic means"
    )
