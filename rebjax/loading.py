"""Open a saved fit, bootstrap or study."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from rebjax import schemes
from rebjax.archives.archive import open_archive
from rebjax.archives.npz import Damage
from rebjax.design.language.context import checked_context
from rebjax.errors import warn
from rebjax.model import Fit
from rebjax.results import Bootstrap
from rebjax.storage.contents import arrays_of_fit, bootstrap_arrays, study_arrays
from rebjax.storage.models import read_fit
from rebjax.storage.saved import read_bootstrap
from rebjax.studies.result import Study


def load(
    path: str | os.PathLike[str],
    *,
    statistic: Callable[..., Any] | None = None,
    derived: Sequence[Callable[..., Any]] = (),
    scheme: Any = None,
    context: Mapping[str, Any] | None = None,
) -> Any:
    """Read a saved `Fit`, `Bootstrap` or `Study`. The file holds no code, and its formula is never evaluated.

    Parameters
    ----------
    path : str or path
    statistic, derived : optional
        The run's own statistic, and its own derived functions in order. Only `extend`, and
        "double" intervals for their columns, need them again.
    scheme : Scheme, optional
        A scheme of your own that drew the run. Only `extend`, and studentized and "double" intervals, need it again.
    context : mapping, optional
        Your own functions that the formula calls. Predictions for new rows and means need them again.

    Raises
    ------
    FileError
        If the file is damaged in any way, or its parts do not belong together.

    Examples
    --------
    >>> boot.save("run.npz")
    >>> rj.load("run.npz").replicates.equals(boot.replicates)
    True
    """
    context = checked_context(context)
    with open_archive(path, "bootstrap", "study", "fit") as archive, _blaming_the_file():
        if archive.header["kind"] == "fit":
            return Fit(read_fit(archive.header, arrays_of_fit(archive), context))
        if archive.header["kind"] == "study":
            return Study(pd.DataFrame(study_arrays(archive)), **archive.header["settings"])
        replicated = read_bootstrap(archive.header, bootstrap_arrays(archive), archive.version, context)
    if scheme is not None:
        replicated = replicated.under(schemes.choose(scheme))
    if replicated.run.outdated:
        warn(
            f"rebjax 0.1.0 drew this run, and its {replicated.run.choice.name!r} was wrong where Z lacks an "
            "intercept or some clusters have no effect, as here. The run is as it was saved, and extend and every "
            "interval go on with those same draws. Run the bootstrap again, or call model.confint()."
        )
    return Bootstrap(replicated.refreshed(statistic, derived))


@contextmanager
def _blaming_the_file() -> Iterator[None]:
    """A run that was saved had been fitted and bound to its scheme, so whatever refuses it now has found damage."""
    try:
        with np.errstate(all="ignore"):
            yield
    except MemoryError:
        raise
    except (ValueError, ArithmeticError) as error:
        raise Damage(f"its contents cannot be used ({str(error)[:300].rstrip('.')})") from error
