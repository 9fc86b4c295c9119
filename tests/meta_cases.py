"""A simulated meta-analysis, and models of it with their spellings in metafor."""

import functools

import numpy as np
import pandas as pd

import rebjax as rj


@functools.cache
def data():
    """Twenty studies of up to five estimates, which use seven instruments."""
    generator = np.random.default_rng(27)
    study = np.repeat(np.arange(20), generator.integers(1, 6, 20))
    n = len(study)
    x, instrument, v = generator.normal(size=n), generator.integers(7, size=n), 0.01 * 40 ** generator.random(n)
    effects = 0.4 * generator.normal(size=20)[study] + 0.25 * generator.normal(size=20)[study] * x
    effects += 0.3 * generator.normal(size=7)[instrument] + 0.2 * generator.normal(size=n)
    y = 0.5 + 0.2 * x + effects + np.sqrt(v) * generator.normal(size=n)
    return pd.DataFrame({"y": y, "v": v, "x": x, "study": study, "instrument": instrument, "row": np.arange(n)})


# name: (random terms, arguments of rma.mv)
MODELS = {
    "rows": ("(1 | row)", "random = ~ 1 | row"),
    "studies": ("(1 | study)", "random = ~ 1 | study"),
    "nested": ("(1 | study) + (1 | row)", "random = ~ 1 | study / row"),
    "crossed": ("(1 | study) + (1 | instrument)", "random = list(~ 1 | study, ~ 1 | instrument)"),
    "crossed and nested": (
        "(1 | study) + (1 | instrument) + (1 | row)",
        "random = list(~ 1 | study / row, ~ 1 | instrument)",
    ),
    "slopes": ("(x | study)", "random = ~ x | study, struct = 'GEN'"),
}


def fit(name, frame=None, **options):
    frame = data() if frame is None else frame
    return rj.fit(f"y ~ x + {MODELS[name][0]}", frame, sampling_variance="v", **options)
