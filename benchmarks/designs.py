"""Memory over a loop of differently sized data sets. Needs Linux.

python benchmarks/designs.py [number of designs]
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import rebjax as rj


def analyse(n_clusters):
    generator = np.random.default_rng(n_clusters)
    g = np.repeat(np.arange(n_clusters), 6)
    x = generator.normal(size=len(g))
    frame = pd.DataFrame(
        {"g": g, "x": x, "y": x + generator.normal(size=n_clusters)[g] + generator.normal(size=len(g))}
    )
    rj.bootstrap(rj.fit("y ~ x + (1 | g)", frame), "preb1", 500, seed=0).confint()


def usage():
    resident = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmRSS"))
    return len(Path("/proc/self/maps").read_text().splitlines()), int(resident.split()[1]) / 1e6


count, started = int(sys.argv[1]) if len(sys.argv) > 1 else 1000, time.perf_counter()
print("designs  mappings  resident GB  seconds")
for done, size in enumerate(np.random.default_rng(0).permutation(count) + 20, 1):
    analyse(size)
    if done == 1 or done % max(count // 20, 1) == 0:
        print("{:7}  {:8}  {:11.2f}  {:7.0f}".format(done, *usage(), time.perf_counter() - started), flush=True)
