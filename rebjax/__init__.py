"""Fast bootstrap inference for linear mixed models, on JAX.

>>> import rebjax as rj
>>> model = rj.fit("Reaction ~ Days + (1 | Subject)", sleep)
>>> rj.bootstrap(model, "preb1", n_resamples=2000, seed=0).confint().shape
(4, 6)
"""

import lazy_loader

__version__ = "0.3.0"

# The names are listed in __init__.pyi. They load on first use, so that the command line can answer without JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
