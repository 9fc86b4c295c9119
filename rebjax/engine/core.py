"""The functional core: `plan` on the host, and then `draw` and `fit`, which are pure, traceable, and take NumPy too.

Every kernel of a run, a test, a band or a study is made of these. The replicates' numbers are the only thing that
changes from tile to tile:

    plan = core.plan(problem, scheme, seed)
    estimates = jax.jit(lambda plan, numbers: core.fit(plan, core.draw(plan, scheme, numbers)))(plan, numbers)

Samples and estimates are in standard units, with the replicates on the last axis. `Problem.units` takes them back.
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

from rebjax.common.arrays import Integers, PyTree, Words
from rebjax.engine.problem import Problem
from rebjax.models import Model
from rebjax.models.estimates import Estimate
from rebjax.models.samples import Sample
from rebjax.numerics.streams import Streams, root_key
from rebjax.runtime.stages import Cost, is_staging, stage
from rebjax.schemes import Fitted, Scheme

INNER_STREAM = 1000  # the fork from which a data set's own bootstrap draws; schemes use small labels
_SECONDS_PER_DRAW, _ARRAYS_PER_DRAW = 3e-8, 4  # of one row, on NumPy


class Plan(NamedTuple):
    """All that the replicates share. It is a pytree, so other data of the same shapes need no new kernel."""

    model: Model
    pools: PyTree  # what the scheme draws from
    key: Words

    def streams(self, numbers: Annotated[Integers, "B"]) -> Streams:
        """A replicate's random numbers depend on the key and on its own number alone."""
        return Streams.start(self.key, numbers)

    def around(self, scheme: Scheme, fitted: Fitted, streams: Streams) -> Plan:
        """The plan for bootstrapping one data set that was itself drawn and fitted on the device."""
        return Plan(self.model, scheme.pools(self.model, fitted), streams.fork(INNER_STREAM).key[:, 0])


def plan(problem: Problem, scheme: Scheme, seed: int, refits: bool = True) -> Plan:
    """On the host: get ready to draw from a fit by a bound scheme. Without `refits`, it is only for drawing."""
    model = model_to_refit(problem, scheme) if refits else problem.model_for(scheme)
    return Plan(model, problem.pools(scheme), root_key(seed))


def model_to_refit(problem: Problem, scheme: Scheme) -> Model:
    """What speeds up refits near the fit holds only while every cluster counts once."""
    model = problem.model_for(scheme)
    return problem.for_weights(model) if scheme.demand.weighted else problem.for_refits(model)


def draw(plan: Plan, scheme: Scheme, numbers: Annotated[Integers, "B"]) -> Sample:
    """The bootstrap data sets with these numbers."""
    if not is_staging():
        return scheme.draw(plan.model, plan.pools, plan.streams(numbers))
    layout = plan.model.layout
    n_drawn = layout.structure.units[0] if scheme.demand.weighted else len(layout.mask)
    cost = Cost(_SECONDS_PER_DRAW * n_drawn, footprint=_ARRAYS_PER_DRAW * n_drawn)
    return stage(_drawn_whole, (scheme,), plan._replace(model=plan.model.without_plan()), (numbers,), cost)


def _drawn_whole(scheme: Scheme, plan: Plan, numbers: Annotated[Integers, "B"]) -> Sample:
    return draw(plan, scheme, numbers).arrays()


def fit(plan: Plan, sample: Sample) -> Estimate:
    """Fit a batch. `Sample(y, weights=weights)` holds any (rows, B) responses, or one with weights by cluster."""
    return plan.model.solve(sample)
