"""Where the time of a PREB-1 replicate goes, by timing ever longer prefixes of its kernel."""

import time
from dataclasses import dataclass

import cases
import numpy as np

import rebjax as rj
from rebjax.models.intercept.sufficient import sufficient_statistics
from rebjax.numerics.streams import Streams
from rebjax.runtime.device import Job
from rebjax.runtime.schedule import collect

STAGES = ("random bits", "indices and gather", "reduction", "solve")


@dataclass(frozen=True)
class Prefix:
    """The kernel up to one stage. Its barriers keep XLA from dropping what the tiny output does not need."""

    scheme: object
    stage: str

    def __call__(self, inputs, number):
        model, streams = inputs.model, Streams.start(inputs.key, number)
        layout = model.layout
        if self.stage == "random bits":
            return streams.word_pairs(len(layout.slots.index) + len(layout.sizes))[0][0]
        sample = self.scheme.draw(model, inputs.pools, streams)
        if self.stage == "indices and gather":
            return sample.errors[0] + sample.effects[0][0, 0]
        if self.stage == "reduction":
            return sum(
                values.reshape(-1, len(number))[0]
                for values in sufficient_statistics(layout, model.plan.spectrum, sample)
            )
        return model.solve(sample).vector(layout.structure)


def main() -> None:
    arguments = cases.parser(__doc__).parse_args()
    print(cases.machine())
    for name, case in cases.load(arguments.oman).items():
        if name not in ("Oman", "752 rows"):
            continue
        run = rj.bootstrap(rj.fit(*case), "preb1", 1, seed=0)._replicated.run
        tile, count = run.settings.tile(run.footprint()), 10**8 // len(case[1])
        jobs = [Job(Prefix(run.scheme, stage), run.plan(), tile, run.settings.dtype) for stage in STAGES]
        times = np.zeros((8, len(jobs)))
        for round_, k in np.ndindex(times.shape):
            started = time.perf_counter()
            collect(jobs[k], range(count), run.settings)
            times[round_, k] = 1e6 * (time.perf_counter() - started) / count
        parts = np.diff(np.median(times[1:], axis=0), prepend=0)
        print(f"{name}, us per replicate:", ", ".join(f"{stage} {part:.1f}" for stage, part in zip(STAGES, parts)))


if __name__ == "__main__":
    main()
