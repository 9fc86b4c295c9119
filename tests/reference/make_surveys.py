"""Write surveys.json: the models of tests/survey_cases.py by WeMix, and a regression's design errors by survey."""

import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))

import survey_cases  # noqa: E402

HEAD = """
library(WeMix); library(survey)
arguments <- commandArgs(TRUE)
data <- transform(read.csv(arguments[1]), one = 1)
results <- list()
scaled <- function(scaling, group) ave(data$w, data[[group]], FUN = function(w)
  switch(scaling, size = w * length(w) / sum(w), effective = w * sum(w) / sum(w^2), None = w))
of_wemix <- function(formula, scaling, groups, ...) {
  data$scaled <- scaled(scaling, groups[1])
  model <- mix(formula, data, weights = c("scaled", rep("one", length(groups) - 1), "W"), cWeights = TRUE, ...)
  list(loglik = model$lnl, fixef = unname(model$coef), se = unname(model$SE[1:4]),
       variances = I(sort(unname(model$vars))))
}
"""
TAIL = """
# Where each school's residuals sum to zero, the schools' variance is zero, and the model is a weighted regression.
data$total <- data$w * data$W
data$centred <- data$y - ave(data$w * data$y, data$school, FUN = sum) / ave(data$w, data$school, FUN = sum)
data$within <- data$x - ave(data$w * data$x, data$school, FUN = sum) / ave(data$w, data$school, FUN = sum)
errors <- function(design) {
  model <- svyglm(centred ~ within, design)
  list(estimate = unname(coef(model)[2]), se = unname(SE(model)[2]), df = degf(design))
}
results[["clusters"]] <- errors(svydesign(~school, weights = ~total, data = data))
results[["strata"]] <- errors(svydesign(~district, strata = ~stratum, weights = ~total, data = data, nest = TRUE))
results[["replicates"]] <- errors(
  svrepdesign(data = data, weights = ~total, repweights = "fay[0-9]+", type = "Fay", rho = 0.5, mse = TRUE))
jsonlite::write_json(results, arguments[2], digits = 12, auto_unbox = TRUE)
"""


def main():
    lines = []
    for name, scaling in product(survey_cases.MODELS, ["size", "effective", None]):
        groups = 'c("room", "school")' if name == "nested" else '"school"'
        options = ", family = binomial(), nQuad = 21" if name == "binomial" else ""
        formula = survey_cases.MODELS[name][0]
        lines.append(f'results[["{name}; {scaling}"]] <- of_wemix({formula}, "{scaling}", {groups}{options})')
    with tempfile.TemporaryDirectory() as folder:
        survey_cases.data().to_csv(data := Path(folder, "data.csv"), index=False)
        (script := Path(folder, "surveys.R")).write_text(HEAD + "\n".join(lines) + TAIL)
        subprocess.run(["Rscript", script, data, HERE / "surveys.json"], check=True)


if __name__ == "__main__":
    main()
