"""Write formulas.json from R. Needs R with lme4 and jsonlite.

python tests/reference/make_formulas.py
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))

import formula_data  # noqa: E402

WITH_BOOLEANS = [
    *("flag", "x:flag", "x * flag", "x + x:flag", "flag + x:flag", "flag / x", "x / flag", "flag + b", "flag:b"),
    *("flag * b", "flag / b", "f + flag", "flag + f", "f:flag", "f * flag", "f / flag", "flag / f", "x:flag:b"),
    *("x * flag * f", "(x + flag + b)^2", "x:flag + w:b", "I(x > 3)", "w:I(x > 3)", "I(flag * b)", "I(-flag)"),
    *("I(flag & b)", "x:I(flag & (w > 0))", "x:as.numeric(flag)", "poly(x, 2):flag", "I(f %in% c('a', 'c')):x"),
    *("ifelse(x > 3, TRUE, FALSE)", "ifelse(x > 3, 1, 0)", "abs(flag)", "pmax(flag, b)", "I(flag - b)"),
]
OPERATORS = [
    *("x %in% f", "f + x %in% f", "(x + w) %in% f", "x %in% (f + flag)", "w * x %in% f", "f + flag %in% f"),
    *("(x - 1)", "w + (0 + x)", "(x + w + k)^2 - x:w", "(x + w)^9", "(x + w) / f", "x - 1 + 1", "x + -1"),
]
TASKS = {
    "fixed": [*WITH_BOOLEANS, *(f"0 + {terms}" for terms in WITH_BOOLEANS), *OPERATORS],
    "random": ["flag", "0 + flag", "0 + x:flag", "x:flag", "0 + I(x > 3)", "0 + flag + b", "x * flag"],
    "values": [
        *("ns(x)", "ns(x, 2)", "ns(x, df=4)", "ns(x, df=5, intercept=TRUE)", "ns(x, knots=3)", "ns(k, 3)"),
        *("ns(x, knots=c(4, 2))", "ns(x, df=3, Boundary.knots=c(2, 4))", "ns(log(x), 3L)", "ns(w, 2, intercept=T)"),
        *("ns(x, knots=quantile(x, c(.25, .5)), Boundary.knots=range(x))", "ns(x, df=9, knots=c(2, 3))"),
        *("log(x, 2)", "log(x, base=10)", "pmin(x, 3)", "pmax(x, w * 5, 2)", "ifelse(w > 0, x, -x)", "exp(flag)"),
        *("ifelse(x > 3, 'hi', 'lo')", "ifelse(flag, 'a', ifelse(w > 0, 'b', 'c'))", "ifelse(k, 1, 2)"),
        *("relevel(f, 'b')", "relevel(f, ref=3)", "relevel(factor(k), ref='2')", "relevel(factor(k), ref=2)"),
        *("as.numeric(f)", "as.numeric(f == 'c')", "as.numeric(factor(k))", "as.numeric(as.character(factor(k)))"),
        *("as.factor(k)", "factor(x > 2)", "factor(f, levels=c('c', 'a', 'b'))", "factor(k, c(4, 3, 2, 1, 0))"),
        *("I(k %in% c(1, 3))", "I(x * k %in% c(1, 3))", "I((2 * k) %in% c(2, 6))", "I(k^2 %in% c(1, 9))"),
        *("I(x / 2 * f %in% 'c' + 1)", "I(k %in% c('1', '2'))", "I(k == '1')", "I(flag * b + flag)", "I(-flag)"),
        *("round(x, digits=1)", "ceiling(x)", "as.integer(x)", "I(-x^2)", "I(2^-k)", "poly(x, 2, raw=TRUE)"),
    ],
    "summaries": [
        *("min(x)", "max(x, w, 2)", "median(x)", "sd(x)", "var(x)", "sum(x)", "length(x)", "quantile(x, 0.3)"),
        *("IQR(x)", "mad(x)", "mean(x, na.rm=TRUE)", "sum(flag)", "mean(x[f == 'a'])", "diff(range(x))"),
        "sd(x - median(x) * w)",
    ],
    "tied": ["ns(pmax(x, 3), 3)", "ns(pmin(x, 3), 4)", "bs(pmin(pmax(x, 3), 4.5), df=6)"],
    "rounded": [0, 1, 2, 3, -1],
    "loglik": ["y ~ x:flag + (0 + flag | g)"],
}


def main():
    with tempfile.TemporaryDirectory() as folder:
        formula_data.rows().to_csv(Path(folder, "data.csv"), index=False)
        formula_data.new_rows().to_csv(Path(folder, "new.csv"), index=False)
        Path(folder, "tasks.json").write_text(json.dumps(TASKS))
        output = subprocess.run(["Rscript", HERE / "formulas.R"], cwd=folder, check=True, stdout=subprocess.PIPE)
    (HERE / "formulas.json").write_bytes(output.stdout + b"\n")


if __name__ == "__main__":
    main()
