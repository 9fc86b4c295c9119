"""Write counts.json: glmmTMB's fits of the generalised models. It needs R with glmmTMB and jsonlite.

python tests/reference/make_counts.py
"""

import json

from make_reference import HERE, datasets, in_r


def main():
    values = {"versions": in_r("versions"), "fits": {}}
    for name, (_, formula, options) in datasets.COUNTS.items():
        values["fits"][name] = in_r("glmmTMB", datasets.data(name), formula=formula, **options)
    (HERE / "counts.json").write_text(json.dumps(values, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main()
