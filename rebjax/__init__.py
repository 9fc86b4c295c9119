"""Fast bootstrap inference for linear mixed models, on JAX.

>>> import rebjax as rj
>>> model = rj.fit("Reaction ~ Days + (1 | Subject)", sleep)
>>> rj.bootstrap(model, "preb1", n_resamples=2000, seed=0).confint().shape
(4, 6)
"""

import lazy_loader

__version__ = "0.3.0"

# The names are listed in __init__.pyi. They load on first use, so that the command line can answer without JAX.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    from rebjax.common.spellings import OF_THE_PACKAGE

    if name in OF_THE_PACKAGE:
        raise AttributeError(f"rebjax has no {name!r}. Use {OF_THE_PACKAGE[name]}")
    return _load(name)
