"""How far each float32 replicate lies from its float64 twin, in percent of a bootstrap standard error.

There are 5,000 replicates of each of the tests' reference models. Each counts with its worst parameter.
"""

import sys
import warnings

import cases
import pandas as pd

import rebjax as rj

sys.path.insert(0, str(cases.HERE.parent / "tests"))

import datasets

COUNT = 5000


def main() -> None:
    warnings.simplefilter("ignore", rj.RebjaxWarning)
    rows = []
    for name, (source, _, _) in datasets.MODELS.items():
        if source.endswith(".csv") and not (datasets.SHARED / source).exists():
            continue
        is_reference = name in datasets.INTERCEPT_MODELS
        for scheme in ("preb1", "parametric", "wild", "cluster") if is_reference else ("parametric", "cluster"):
            single, double = (
                rj.bootstrap(datasets.model(name), scheme, COUNT, seed=0, dtype=d) for d in ("float32", "float64")
            )
            errors = 100 * ((single.replicates - double.replicates).abs() / double.replicates.std()).max(axis=1)
            rows.append((name, scheme, errors.quantile(0.99), errors.max(), single.n_failed, double.n_failed))
    columns = ["model", "scheme", "99th percentile", "largest", "failed in float32", "in float64"]
    print(pd.DataFrame(rows, columns=columns).round(3).to_string(index=False))


if __name__ == "__main__":
    main()
