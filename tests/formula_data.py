"""The frames that the formula tests share with R."""

import numpy as np
import pandas as pd

from rebjax.design import from_formula


def rows():
    # Arithmetic stands in for random draws, so that R's stored answers never depend on a generator.
    i = np.arange(96)
    noise = [np.round(np.modf(np.sqrt(prime) * (i + 1) ** 2)[0], 4) for prime in (2, 3, 5, 7, 11)]
    frame = pd.DataFrame({"g": i // 8, "x": 1 + 4 * noise[0], "w": 2 * noise[1] - 1, "k": i % 5})
    frame = frame.assign(f=np.array(list("abc"))[i % 3], flag=noise[2] > 0.5, b=noise[3] > 0.4)
    return frame.assign(y=3 + frame.x * (1 + frame.flag) + 2 * np.sin(frame.g * (2 + frame.flag)) + 2 * noise[4])


def new_rows():
    """Two of them lie beyond the range of x."""
    columns = {"x": [0.2, 2.5, 7.0], "w": [0.3, -2.0, 0.9], "k": [4, 1, 1], "f": ["c", "b", "c"]}
    return pd.DataFrame({**columns, "g": [0, 1, 2], "flag": [True, False, True], "b": [False, False, True]})


def design(terms, frame=None, **context):
    return from_formula(f"y ~ {terms} + (1 | g)", rows() if frame is None else frame, context=context)
