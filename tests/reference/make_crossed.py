"""Write crossed.json: lme4's and nlme's fits of the crossed and the weighted models. It needs R.

python tests/reference/make_crossed.py
"""

import json

from make_reference import HERE, datasets, in_r

MOST_UNITS = 150  # of a factor, whose predicted effects are kept


def main():
    values = {"versions": in_r("versions"), "fits": {}}
    for name, (_, formula, correlation, weights) in datasets.CROSSED_OR_WEIGHTED.items():
        for reml in (True,) if "insteval" in name else (True, False):
            task, frame = "lme" if correlation else "lmer", datasets.data(name)
            fit = in_r(task, frame, formula=formula, reml=reml, weighted=bool(weights))
            for effects in fit["ranef"].values():
                step = -(-len(effects["labels"]) // MOST_UNITS)
                effects.update({key: column[::step] for key, column in effects.items()})
            values["fits"][f"{name}/{'reml' if reml else 'ml'}"] = fit
    (HERE / "crossed.json").write_text(json.dumps(values, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main()
