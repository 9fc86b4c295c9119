"""Write intervals.json from lme4 and lmerTest. Needs R with those and jsonlite.

python tests/reference/make_intervals.py
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))

import datasets  # noqa: E402

NAMES = ["dyestuff", "dyestuff2", "exam", "sleep_slope", "sleep_uncorrelated", "machines", "pastes"]

if __name__ == "__main__":
    values = {}
    for name in NAMES:
        with tempfile.TemporaryDirectory() as folder:
            datasets.data(name).to_csv(Path(folder, "data.csv"), index=False)
            command = ["Rscript", str(HERE / "intervals.R"), datasets.MODELS[name][1]]
            values[name] = json.loads(subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE).stdout)
    (HERE / "intervals.json").write_text(json.dumps(values, separators=(",", ":")) + "\n")
