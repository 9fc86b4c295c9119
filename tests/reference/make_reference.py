"""Write values.json from lme4, nlme and boot. Needs R with those and jsonlite, and all the data sets.

python tests/reference/make_reference.py
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))

import datasets  # noqa: E402


def in_r(task, frame=None, responses=None, **options):
    with tempfile.TemporaryDirectory() as folder:
        if frame is not None:
            frame.to_csv(Path(folder, "data.csv"), index=False)
        if responses is not None:
            np.savetxt(Path(folder, "responses.txt"), responses)
        command = ["Rscript", str(HERE / "reference.R"), json.dumps({"task": task, **options})]
        return json.loads(subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE).stdout)


def main():
    values = {"versions": in_r("versions"), "fits": {}, "refits": {}}
    for name, (_, formula, correlation) in datasets.MODELS.items():
        task = "lme" if correlation else "lmer"
        for reml in (True, False):
            key = f"{name}/{'reml' if reml else 'ml'}"
            values["fits"][key] = in_r(task, datasets.data(name), formula=formula, reml=reml)
    for name in ("sleep_slope", "dialyzer"):
        responses = datasets.parametric_responses(name, values["fits"][f"{name}/reml"])
        values["refits"][name] = in_r("refits", datasets.data(name), responses, formula=datasets.MODELS[name][1])
    values["boot"] = in_r("boot")
    (HERE / "values.json").write_text(json.dumps(values, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main()
