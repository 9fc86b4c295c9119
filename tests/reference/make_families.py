"""Write families.json: the models of tests/family_cases.py, by glmmTMB and by ordinal's clmm, with emmeans's means."""

import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))

import family_cases  # noqa: E402

HEAD = """
library(glmmTMB); library(ordinal); library(emmeans)
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1], stringsAsFactors = TRUE)
data[c("plot", "site", "observer")] <- lapply(data[c("plot", "site", "observer")], factor)
data$rating <- ordered(data$rating)
results <- list()
means <- function(table) unname(as.matrix(as.data.frame(table)[c(attr(summary(table), "estName"), "SE")]))

of_glmmTMB <- function(model) {
  se <- sqrt(diag(vcov(model, full = TRUE)))
  list(loglik = as.numeric(logLik(model)), fixef = unname(fixef(model)$cond), se = unname(se[1:3]),
       zeros = I(unname(fixef(model)$zi)), zeros_se = I(unname(se[grep("^zi", names(se))])),
       log_shape = I(unname(fixef(model)$disp)), fitted = unname(predict(model, type = "response")[1:5]))
}
of_clmm <- function(model) {
  se <- unname(sqrt(diag(vcov(model))))
  list(loglik = as.numeric(logLik(model)), fixef = unname(model$beta), se = se[5:6],
       thresholds = unname(model$alpha), thresholds_se = se[1:4])
}
"""
TAIL = """
model <- clmm(rating ~ x + arm + (1 | plot), data = data)
results[["means"]] <- list(
  chances = means(emmeans(model, ~ arm | rating, mode = "prob")), latent = means(emmeans(model, ~ arm)),
  quadrature = as.numeric(logLik(update(model, nAGQ = 10))))
model <- glmmTMB(count ~ x + arm + (1 | plot), data = data, family = poisson, ziformula = ~ arm)
results[["means"]]$counts <- means(emmeans(model, ~ arm, component = "response"))
jsonlite::write_json(results, arguments[2], digits = 9, auto_unbox = TRUE)
"""


def main():
    lines = []
    for name, random in product(family_cases.FAMILIES, family_cases.RANDOM):
        formula, options = family_cases.formula(name, random), family_cases.FAMILIES[name][2]
        fitter, options = (
            ("clmm", f"{options}, useMatrix = TRUE") if "ordinal" in name else ("glmmTMB", f"family = {options}")
        )
        lines.append(f'try(results[["{name}; {random}"]] <- of_{fitter}({fitter}({formula}, data = data, {options})))')
    with tempfile.TemporaryDirectory() as folder:
        family_cases.data().to_csv(data := Path(folder, "data.csv"), index=False)
        (script := Path(folder, "families.R")).write_text(HEAD + "\n".join(lines) + TAIL)
        subprocess.run(["Rscript", script, data, HERE / "families.json"], check=True)


if __name__ == "__main__":
    main()
