import gc
import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Most of the suite's time is compiling. Its workers, subprocesses and later runs share kernels, apart from the user's.
os.environ["REBJAX_CACHE"] = str(Path(__file__).resolve().parent.parent / ".pytest_cache" / "rebjax")
# JAX's own cache also finds the equal programs of different schemes.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    CACHE = tempfile.TemporaryDirectory(prefix="rebjax-tests-", ignore_cleanup_errors=True)
    os.environ.update(JAX_COMPILATION_CACHE_DIR=CACHE.name, JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0.1")
# Unoptimised machine code takes under half the time to compile. tests/runtime/test_optimised.py checks the other kind,
# and so does the whole suite if XLA_FLAGS is set to nothing.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"
gc.set_threshold(100_000)  # tracing makes millions of small objects

settings.register_profile(
    "quick", max_examples=15, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


class _NoDesignIsFirst(dict):
    def setdefault(self, kind, sizes):
        return None


def pytest_configure():
    """A program's first design of a kind is not padded. Here all are, so that no test depends on those before it."""
    from rebjax.engine import problem

    problem._first_sizes = _NoDesignIsFirst()


@pytest.fixture
def optimised(monkeypatch):
    """For a test that spends longer running its kernels than compiling them."""
    from rebjax.runtime import compiling

    monkeypatch.setitem(compiling._OPTIONS["cpu"], "xla_backend_optimization_level", 1)


@pytest.fixture
def always_compiled(monkeypatch):
    """Small jobs get a kernel too, as large ones do."""
    monkeypatch.setenv("REBJAX_COMPILE", "always")


@pytest.fixture
def compilations(always_compiled):
    """A list that grows whenever XLA compiles something."""
    from jax import monitoring

    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    monitoring.register_event_duration_secs_listener(listen)
    yield seen
    monitoring.unregister_event_duration_listener(listen)
