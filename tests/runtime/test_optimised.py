"""The fully optimised machine code that users get agrees with the same code on NumPy arrays."""

import os
import subprocess
import sys

import datasets
import numpy as np
import pytest

import rebjax as rj
from rebjax.models import MODELS
from rebjax.models.surveyed import Surveyed  # surveys/test_calls.py checks its optimised kernels

SCRIPT = """
import sys, datasets, rebjax as rj
name, scheme, dtype, path = sys.argv[1:]
rj.bootstrap(datasets.model(name), scheme, 200, seed=0, dtype=dtype).replicates.to_csv(path, index=False)
"""


CASES = [
    ("sleep", "preb1", "float64"),
    ("four_levels", "cluster", "float32"),
    ("sleep_ar1", "cluster", "float64"),
    ("ovary_car1", "cluster", "float64"),
    ("penicillin", "parametric", "float64"),
    ("teeth_unstructured", "parametric", "float32"),
    ("penicillin_unequal", "parametric", "float64"),
    ("cbpp_rate", "parametric", "float64"),
]


def test_every_model_class_has_a_case():
    assert {type(datasets.model(name)._problem.model) for name, _, _ in CASES} == set(MODELS) - {Surveyed}


@pytest.mark.parametrize(("name", "scheme", "dtype"), CASES)
def test_replicates_agree(name, scheme, dtype, tmp_path):
    environment = os.environ | {"XLA_FLAGS": "", "REBJAX_COMPILE": "always", "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run(
        [sys.executable, "-c", SCRIPT, name, scheme, dtype, tmp_path / "run.csv"], env=environment, check=True
    )
    found = np.loadtxt(tmp_path / "run.csv", delimiter=",", skiprows=1)
    expected = rj.bootstrap(datasets.model(name), scheme, 200, seed=0).replicates
    assert (np.abs(found - expected) < (1e-5 if dtype == "float64" else 0.02) * expected.std()).all(axis=None)
