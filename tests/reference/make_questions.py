"""Write questions.json: contrasts, slopes and type II tests. It needs R with lmerTest, pbkrtest, emmeans and glmmTMB.

python tests/reference/make_questions.py
"""

import json
import subprocess
import tempfile
from pathlib import Path

from make_reference import HERE, datasets, in_r

from question_cases import QUESTIONS, TYPE_TWO  # isort: skip

HELPERS = """
suppressPackageStartupMessages({ library(lmerTest); library(emmeans); library(jsonlite) })
set.seed(1)
emm_options(lmer.df = "satterthwaite", msg.interaction = FALSE, msg.nesting = FALSE)
d <- read.csv("data.csv", stringsAsFactors = TRUE)
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-11, maxfun = 1e6))
as_joint <- function(t) data.frame(F = t$`F value`, df = t$NumDF, df_denominator = t$DenDF, p_value = t$`Pr(>F)`)
one <- function(weights, ...) {
  L <- 0 * fixef(m); L[names(weights)] <- weights
  t <- contest(m, L, joint = FALSE, ...)
  data.frame(estimate = t$Estimate, se = t$`Std. Error`, df = t$df, t = t$`t value`, p_value = t$`Pr(>|t|)`)
}
several <- function(names, ...) as_joint(contest(m, diag(length(fixef(m)))[match(names, names(fixef(m))), ], ...))
as_columns <- function(result) {
  if (!inherits(result, "emmGrid")) return(result)
  t <- summary(result, infer = TRUE)
  limits <- attr(t, "clNames")
  data.frame(estimate = t[[attr(t, "estName")]], se = t$SE, df = t$df, lower = t[[limits[1]]], upper = t[[limits[2]]],
             p_value = t$p.value)
}
"""


def answer(model, question):
    formula, options, *_ = datasets.ANALYSES[model]
    weights = "weights = w, " * ("weights" in options)
    fit = f"lmer({formula}, d, {weights}control = tight)"
    fit = f"glmmTMB::glmmTMB({formula}, d, family = {options['family']})" if "family" in options else fit
    script = f"{HELPERS}\nm <- {fit}\ncat(toJSON(as_columns({question}), dataframe = 'columns', digits = I(10)))"
    with tempfile.TemporaryDirectory() as folder:
        datasets.analysed_rows(model).to_csv(Path(folder, "data.csv"), index=False)
        Path(folder, "script.R").write_text(script)
        columns = json.loads(
            subprocess.run(["Rscript", "script.R"], cwd=folder, check=True, stdout=subprocess.PIPE).stdout
        )
    return {name: values for name, values in columns.items() if name != "_row"}


def main():
    values = {
        "versions": in_r("versions"),
        "questions": {name: answer(model, question) for name, (model, *_, question) in QUESTIONS.items()},
        "type two": {model: answer(model, "as_joint(anova(m, type = 2))") for model in TYPE_TWO},
    }
    (HERE / "questions.json").write_text(json.dumps(values, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main()
