# For make_formulas.py: the columns that lme4 builds for each formula, on data.csv and on new.csv.
suppressMessages({library(lme4); library(splines); library(jsonlite)})
load_rows <- function(path) transform(read.csv(path), f = factor(f, c("a", "b", "c")), flag = flag == "True", b = b == "True")
rows <- load_rows("data.csv")
new <- load_rows("new.csv")
loose <- lmerControl(check.nobs.vs.nRE = "ignore", check.rankX = "silent.drop.cols", check.scaleX = "ignore")
tasks <- fromJSON("tasks.json")

# A column space is stored as its rank and the fit of y on it, which is far smaller than the matrix.
space <- function(X) list(rank = qr(X)$rank, rss = sum(qr.resid(qr(X), rows$y)^2))
fixed <- function(terms) space(lFormula(as.formula(paste("y ~", terms, "+ (1 | g)")), rows, control = loose)$X)
random <- function(terms) {
  parts <- lFormula(as.formula(paste("y ~ (", terms, "| g)")), rows, control = loose)
  Z <- model.matrix(as.formula(paste("~", terms)), rows)
  stopifnot(identical(colnames(Z), parts$reTrms$cnms$g))
  space(Z)
}
values <- function(term) {
  frame <- model.frame(as.formula(paste("~", term)), rows)
  # The new rows follow the old, because R makes a term's factor afresh from the rows that it is given.
  again <- model.frame(terms(frame), rbind(rows[names(new)], new))
  unname(model.matrix(terms(frame), again)[c(1:4, nrow(rows) + seq_len(nrow(new))), -1, drop = FALSE])
}
tied <- function(term) suppressWarnings(values(term))
rounded <- function(digits) round((-150:150 * 10 + 5) / 10^(digits + 1), digits)
summaries <- function(call) eval(parse(text = call), rows)
loglik <- function(formula) as.numeric(logLik(lmer(as.formula(formula), rows, REML = FALSE)))

results <- sapply(names(tasks), function(task) sapply(tasks[[task]], get(task), simplify = FALSE), simplify = FALSE)
cat(toJSON(c(list(version = R.version.string), results), digits = 12, auto_unbox = TRUE))
