"""Run the benchmarks, and write each one's full tables to benchmarks/results, with its method.

python benchmarks/record.py [name ...]
"""

import argparse
import ast
import shlex
import subprocess
import sys
from pathlib import Path

import cases
from simulations import SEED

HERE = Path(__file__).resolve().parent
_QUICK = "coverage.py {seed} --auto-only --resamples 199"
_AREAS = "areas.py {seed} --resamples 299"
RECORDS = {
    "coverage": ["coverage.py {seed} --datasets 1000 --resamples 199 --group others"],
    "families": [f"{_QUICK} --datasets 500 --group families"],
    "meta_analysis": [f"{_QUICK} --datasets 1000 --group meta"],
    "rule": [
        "rule.py {seed} --datasets 1000 --resamples 499 'split plot' '8 clusters of 6, treated' log-normal"
        " '6 clusters of 30' ', balanced, chi2' 'spread grows'"
    ],
    "sizes": ["sizes.py {seed} --datasets 500 Dyestuff Oats 2-80 pairs sleepstudy '20 clusters' log-normal spread"],
    "analyses": [
        "analyses.py {seed} --datasets 250 Dyestuff 2-80 sleepstudy '20 clusters of 10' 'spread grows' Penicillin cbpp"
    ],
    "trials": ["trials.py {seed} --datasets 300"],
    "many_errors": ["many_errors.py {seed} --datasets 600 --resamples 99"],
    "checks": ["checks.py {seed}"],
    "surveys": ["surveys.py {seed} --datasets 300"],
    "areas": [
        f"{_AREAS} --datasets 600 --schemes default parametric -- mean, 'area level'",
        f"{_AREAS} --datasets 600 --schemes cgr -- 'area level'",
        f"{_AREAS} --datasets 400 --schemes default parametric preb1 -- headcount",
        f"{_AREAS} --datasets 300 --schemes default -- gap proportion median gini",
    ],
    "published": ["published.py tho", "published.py chambers"],
    "precision": ["precision.py"],
    "laplace": ["laplace.py"],
    "speed": ["speed.py"],
    "waits": ["analysis.py"],
}


def method_of(script: str) -> str:
    """The script's own account of itself, without its line of usage."""
    paragraphs = ast.get_docstring(ast.parse((HERE / script).read_text())).split("\n\n")
    return "\n\n".join(" ".join(part.split()) for part in paragraphs if not part.lstrip().startswith("python "))


def output_of(script: str, arguments: list[str]) -> str:
    """What the script prints. Each line is also shown as it comes, since a script may run for an hour."""
    lines = []
    with subprocess.Popen([sys.executable, HERE / script, *arguments], stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout:
            print(line, end="", flush=True)
            lines.append(line.rstrip())
    if process.returncode:
        sys.exit(f"{script} failed, so its record stays as it was.")
    return "\n".join(lines)


def record(name: str) -> None:
    """All the commands of a record are of one script."""
    script = RECORDS[name][0].split()[0]
    parts = [f"# {name.replace('_', ' ').capitalize()}", cases.machine(), method_of(script)]
    for command in RECORDS[name]:
        _, *arguments = shlex.split(command.format(seed=f"--seed {SEED}"))
        output = output_of(script, arguments)
        parts += [f"`{shlex.join(['python', f'benchmarks/{script}', *arguments])}`", f"```text\n{output}\n```"]
    (HERE / "results" / f"{name}.md").write_text("\n\n".join(parts) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(RECORDS)}; by default all, which takes hours")
    names = parser.parse_args().names or list(RECORDS)
    if unknown := [name for name in names if name not in RECORDS]:
        parser.error(f"there is no record {unknown[0]!r}")
    for name in names:
        print(name, flush=True)
        record(name)


if __name__ == "__main__":
    main()
