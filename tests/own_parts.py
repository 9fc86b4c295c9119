"""A structure and a family that are not in the registries, as a user would write them."""

from dataclasses import dataclass

import numpy as np

import rebjax as rj
from rebjax.families.gamma import Gamma
from rebjax.structures import Parameter, namespace


@dataclass(frozen=True)
class Widening(rj.Correlation):
    """AR(1) errors whose standard deviation changes by a factor at each step. It is given as a matrix."""

    name = "widening"
    description = "widening errors"

    def parameters(self, timeline):
        return Parameter("growth", 0, np.inf, "Growth of the errors"), Parameter("rho", -1, 1, "Their correlation")

    def matrix(self, values, times):
        growth, rho = values
        xp = namespace(values, times)
        sd = xp.exp(times[..., None] * xp.log(growth))
        return sd[:, :, None] * sd[:, None] * rj.AR1().matrix(rho[None], times)

    def starts(self, timeline):
        return np.array([[1.0, 1.2], [0.2, 0.6]])


@dataclass(frozen=True)
class CAR1ByMatrix(rj.Correlation):
    """CAR1 without its recursion."""

    name = "car1_by_matrix"
    description = "CAR(1) errors, by matrix"
    measures_time = True
    parameters, standard_times, starts = rj.CAR1.parameters, rj.CAR1.standard_times, rj.CAR1.starts

    def matrix(self, values, times):
        xp = namespace(values, times)
        return xp.exp(abs(times[:, :, None] - times[:, None])[..., None] * xp.log(values[0] + 1e-30))


@dataclass(frozen=True)
class Amounts(Gamma):
    name = "amounts"
