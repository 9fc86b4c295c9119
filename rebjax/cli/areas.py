"""The command `rebjax areas`."""

from __future__ import annotations

from argparse import Namespace
from contextlib import suppress
from functools import partial

import rebjax as rj
from rebjax.cli.files import read_data, read_like
from rebjax.cli.models import Outcome, models_on, report_of, settings_of


def areas(arguments: Namespace) -> Outcome:
    data = read_data(arguments)
    population = arguments.population and read_like(arguments.population, data, arguments)
    (model,) = models_on(data, arguments, arguments.formula)
    names = ("indicator", "line", "count", "includes_sample", "regions", "scheme", "level", "simultaneous")
    options = {name: getattr(arguments, name) for name in names}
    with suppress(ValueError):
        options["indicator"] = float(arguments.indicator)
    table = rj.small_area(model, population, **options, **settings_of(arguments))
    return report_of(model, table), None, partial(rj.plot_areas, table)
