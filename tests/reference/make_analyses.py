"""Write analyses.json: lmerTest's tests and emmeans's means. It needs R with those, glmmTMB and jsonlite.

python tests/reference/make_analyses.py
"""

import json

from make_reference import HERE, datasets, in_r


def main():
    values = {"versions": in_r("versions"), "fits": {}}
    for name, (formula, options, _, means) in datasets.ANALYSES.items():
        frame = datasets.analysed_rows(name)
        frame = frame if "weights" in options else frame.assign(w=1)
        values["fits"][name] = in_r("lmerTest", frame, formula=formula, means=json.dumps(means), **options)
    (HERE / "analyses.json").write_text(json.dumps(values, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main()
