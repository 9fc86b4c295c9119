"""Write repeated.json from mmrm, nlme, glmmTMB, lmerTest, pbkrtest and emmeans. Run it with `tests` on the path."""

import json
import subprocess
import tempfile
from pathlib import Path

from repeated_measures import CASES

PREAMBLE = """
suppressMessages({library(mmrm); library(nlme); library(glmmTMB); library(emmeans)})
tight_mmrm <- function(formula, d, reml, weights = NULL) {
  fit <- function(...) mmrm(formula, d, weights = weights, reml = reml, optimizer = "nlminb", ...)
  structure(list(plain = fit(), kr = if (reml) fit(method = "Kenward-Roger", vcov = "Kenward-Roger-Linear")),
            class = "both")
}
columns <- function(grid) with(as.data.frame(grid), list(estimate = estimate, se = SE, df = df))
described <- function(m, d, specs) {
  both <- if (inherits(m, "both")) m else list(plain = m, kr = m)
  m <- both$plain
  is_tmb <- inherits(m, "glmmTMB")
  out <- list(loglik = c(logLik(m)), se = unname(sqrt(diag(as.matrix(if (is_tmb) vcov(m)$cond else vcov(m))))))
  stacked <- function(matrices) unname(if (is.list(matrices)) do.call(rbind, matrices) else matrices)
  if (inherits(m, "mmrm")) out$covariance <- stacked(VarCorr(m))
  if (is.null(specs)) return(out)
  pairs_by <- function(m, df) columns(pairs(emmeans(m, specs, data = d, lmer.df = df)))
  out$satterthwaite <- pairs_by(m, "satterthwaite")
  if (!is.null(both$kr)) out$kenward_roger <- pairs_by(both$kr, "kenward-roger")
  out
}
results <- list()
"""

with tempfile.TemporaryDirectory() as folder:
    script = [PREAMBLE]
    for number, (name, case) in enumerate(CASES.items()):
        case.data().to_csv(f"{folder}/{number}.csv", index=False)
        specs = "NULL" if case.means is None else f"~ {' | '.join(filter(None, case.means))}"
        script += [
            f"d <- read.csv('{number}.csv', stringsAsFactors = TRUE); if (!is.null(d$id)) d$id <- factor(d$id)",
            f"results[['{name}']] <- described({case.in_r}, d, {specs})",
        ]
    script.append("cat(jsonlite::toJSON(results, digits = 9, auto_unbox = TRUE))")
    Path(folder, "script.R").write_text("\n".join(script))
    printed = subprocess.run(["Rscript", "script.R"], cwd=folder, check=True, stdout=subprocess.PIPE, text=True).stdout
lines = (f"{json.dumps(name)}: {json.dumps(values)}" for name, values in json.loads(printed).items())
Path(__file__).with_name("repeated.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
