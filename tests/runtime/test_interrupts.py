"""Ctrl-C stops a run that would take hours, and never crashes the process."""

import signal
import subprocess
import sys
import time

import datasets
import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")

# Each script prints a line as it enters XLA, so that the test knows when to interrupt.
ANNOUNCE = """
import os, signal, sys, jax, rebjax as rj
from rebjax.cli import main
from rebjax.runtime.device import Loaded
signal.signal(signal.SIGINT, signal.default_int_handler)
jax.config.update("jax_enable_compilation_cache", {cache})
os.environ.update({{}} if {cache} else {{"REBJAX_CACHE": "off"}})
def announce(owner, name):
    original = getattr(owner, name)
    setattr(owner, name, lambda *arguments: print(flush=True) or original(*arguments))
model = rj.fit("y ~ x + (1 | g)", rj.read_table(sys.argv[2]))
announce({where})
"""
RUNNING = ANNOUNCE.format(cache=True, where="Loaded, '__call__'")
COMPILING = ANNOUNCE.format(cache=False, where="jax.stages.Lowered, 'compile'")
LIBRARY = "rj.bootstrap(model, n_resamples=10**7, batch_size=2**17)"


@pytest.mark.parametrize(
    ("script", "presses", "message"),
    [
        (RUNNING + "sys.exit(main())", 1, b"rebjax: error: interrupted\n"),
        (RUNNING + "sys.exit(main())", 2, b"rebjax: error: interrupted\n"),
        (RUNNING + LIBRARY, 3, b"KeyboardInterrupt"),
        (COMPILING + "rj.bootstrap(model, 'two_stage', 10**7)", 1, b"KeyboardInterrupt"),
    ],
    ids=["command line", "command line twice", "library thrice", "while compiling"],
)
def test_ctrl_c(script, presses, message, tmp_path):
    datasets.small_data().to_csv(tmp_path / "data.csv")
    arguments = ["bootstrap", tmp_path / "data.csv", "y ~ x + (1 | g)", "-B", "10000000"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen([sys.executable, "-c", script, *arguments], cwd=datasets.ROOT, **pipes) as process:
        try:
            process.stdout.readline()
            time.sleep(0.02)
            process.send_signal(signal.SIGINT)
            errors = b""
            while message not in errors and (line := process.stderr.readline()):
                errors += line
            for _ in range(presses - 1):
                time.sleep(0.01)
                process.send_signal(signal.SIGINT)
            process.communicate(timeout=60)
        finally:
            process.kill()
    assert message in errors
    assert process.returncode in (130, -signal.SIGINT)
