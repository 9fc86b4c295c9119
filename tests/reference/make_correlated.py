"""Write correlated.json: nlme's fits of the models with correlated errors beside slopes and nesting. It needs R.

python tests/reference/make_correlated.py
"""

import json

from make_reference import HERE, datasets, in_r

# As nlme writes each model: its random terms, and its structure.
IN_NLME = {
    "ovary_car1": ("list(Mare = ~ 1)", "corCAR1(form = ~ Time | Mare)"),
    "rats_car1": ("list(Rat = ~ Time)", "corCAR1(form = ~ Time | Rat)"),
    "visits_car1": ("list(clinic = ~ 1, patient = ~ day)", "corCAR1(form = ~ day | clinic/patient)"),
    "weighted_visits_car1": ("list(clinic = ~ 1, patient = ~ 1)", "corCAR1(form = ~ day | clinic/patient)"),
    "visits_ar1": ("list(clinic = ~ 1, patient = ~ day)", "corAR1(form = ~ 1 | clinic/patient)"),
}


def main():
    values = {"versions": in_r("versions"), "fits": {}}
    for name, (_, formula, options) in datasets.CORRELATED.items():
        random, structure = IN_NLME[name]
        request = {"formula": formula, "random": random, "structure": structure, "weighted": "weights" in options}
        for reml in (True, False):
            fit = in_r("correlated", datasets.data(name), reml=reml, **request)
            values["fits"][f"{name}/{'reml' if reml else 'ml'}"] = fit
    (HERE / "correlated.json").write_text(json.dumps(values, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main()
