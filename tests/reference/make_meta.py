"""Write meta.json: the models of tests/meta_cases.py, by metafor."""

import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))

import meta_cases  # noqa: E402

HEAD = """
library(metafor)
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1])
results <- list()
tight <- list(rel.tol = 1e-10)
of_metafor <- function(model) {
  variances <- if (model$withG) model$tau2 else model$sigma2
  list(loglik = as.numeric(logLik(model)), fixef = unname(coef(model)), se = model$se, variances = I(sort(variances)))
}
"""
TAIL = """
model <- rma(y ~ x, v, data = data, control = list(threshold = 1e-10))
results[["one effect for each row"]] <- list(
  I2 = model$I2 / 100, blups = blup(model)$pred,
  profile = unname(confint(rma.mv(y ~ x, v, random = ~ 1 | row, data = data))$random[1, 2:3]))
jsonlite::write_json(results, arguments[2], digits = 9, auto_unbox = TRUE)
"""


def main():
    lines = [
        f'results[["{name}; {method}"]] <- of_metafor(rma.mv(y ~ x, v, data = data, method = "{method}", '
        f"{meta_cases.MODELS[name][1]}, control = c(tight, REMLf = FALSE)))"
        for name, method in product(meta_cases.MODELS, ["REML", "ML"])
    ]
    with tempfile.TemporaryDirectory() as folder:
        meta_cases.data().to_csv(data := Path(folder, "data.csv"), index=False)
        (script := Path(folder, "meta.R")).write_text(HEAD + "\n".join(lines) + TAIL)
        subprocess.run(["Rscript", script, data, HERE / "meta.json"], check=True)


if __name__ == "__main__":
    main()
