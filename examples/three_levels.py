"""Which level should be resampled? The comparison of Ren et al. (2010), on simulated data of their shape.

79 patients have 16 heart segments each, measured at about 11 time points. Resampling the points
makes each segment's mean noisier, which the refit mistakes for variance between segments.
"""

import numpy as np
import pandas as pd

import rebjax as rj

generator = np.random.default_rng(0)
segment = np.repeat(np.arange(79 * 16), generator.integers(9, 14, 79 * 16))
patient = segment // 16
strain = -10.6 + generator.normal(0, 2.8**0.5, 79)[patient] + generator.normal(0, 7.2**0.5, 79 * 16)[segment]
strain += generator.normal(0, 53.7**0.5, len(segment))
data = pd.DataFrame({"strain": strain, "patient": patient, "segment": segment % 16})

model = rj.fit("strain ~ 1 + (1 | patient/segment)", data)
strategies = {
    "patients": rj.Cases(levels=("patient",)),
    "segments, pooled": rj.Cases(levels=("segment",), pooled=True),
    "points, pooled": rj.Cases(levels=("row",), pooled=True),
    "all three levels": rj.Cases(levels=("patient", "segment", "row")),
}
medians = {name: rj.bootstrap(model, scheme, 300, seed=0).replicates.median() for name, scheme in strategies.items()}
table = pd.DataFrame({"estimate": model.params, **medians}).T
print("Estimates, and the medians of the replicates when resampling ...")
print(table.round(2).to_string())
