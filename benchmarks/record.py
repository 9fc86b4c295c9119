"""Run the coverage benchmarks, and write each one's full tables to benchmarks/results, with its method.

python benchmarks/record.py [name ...]

The seed played no part in choosing any method. If you tune one on these results, change it and run them all again.
"""

import argparse
import ast
import shlex
import subprocess
import sys
from pathlib import Path

import cases

HERE = Path(__file__).resolve().parent
SEED = 6271
_QUICK = "coverage.py --auto-only --resamples 199"
_AREAS = "areas.py --resamples 299"
RECORDS = {
    "coverage": ["coverage.py --group others"],
    "families": [f"{_QUICK} --datasets 500 --group families"],
    "meta_analysis": [f"{_QUICK} --datasets 1000 --group meta"],
    "rule": ["rule.py"],
    "sizes": ["sizes.py"],
    "analyses": ["analyses.py --datasets 200"],
    "trials": ["trials.py --datasets 300"],
    "many_errors": ["many_errors.py"],
    "checks": ["checks.py"],
    "surveys": ["surveys.py --datasets 300"],
    "areas": [
        f"{_AREAS} --datasets 600 --schemes default parametric -- mean, 'area level'",
        f"{_AREAS} --datasets 600 --schemes cgr -- 'area level'",
        f"{_AREAS} --datasets 400 --schemes default parametric preb1 -- headcount",
        f"{_AREAS} --datasets 300 --schemes default -- gap proportion median gini",
    ],
}


def method_of(script: str) -> str:
    """The script's own account of itself, without its line of usage."""
    paragraphs = ast.get_docstring(ast.parse((HERE / script).read_text())).split("\n\n")
    return "\n\n".join(" ".join(part.split()) for part in paragraphs if not part.startswith("python "))


def record(name: str) -> None:
    parts = [f"# {name.replace('_', ' ').capitalize()}", method_of(RECORDS[name][0].split()[0]), cases.machine()]
    for command in RECORDS[name]:
        script, *arguments = shlex.split(command)
        arguments = ["--seed", str(SEED), *arguments]
        output = subprocess.run([sys.executable, HERE / script, *arguments], check=True, stdout=-1, text=True).stdout
        parts += [f"`python benchmarks/{script} {shlex.join(arguments)}`", f"```text\n{output.rstrip()}\n```"]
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
