# One reference computation, as JSON. make_reference.py calls this in a folder that holds the inputs.
suppressPackageStartupMessages({ library(lme4); library(jsonlite) })
request <- fromJSON(commandArgs(trailingOnly = TRUE))
if (file.exists("data.csv")) data <- read.csv("data.csv", stringsAsFactors = TRUE)

tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-11, maxfun = 1e6), calc.derivs = FALSE)
quietly <- function(expression) suppressWarnings(suppressMessages(expression))
plain <- function(matrix) unname(matrix[, , drop = FALSE])

from_lmer <- function() {
  precisions <- if (isTRUE(request$weighted)) data$w
  fit <- quietly(lmer(as.formula(request$formula), data, REML = request$reml, weights = precisions, control = tight))
  list(
    beta = I(unname(fixef(fit))), se = I(unname(sqrt(diag(as.matrix(vcov(fit)))))), sigma = sigma(fit),
    loglik = as.numeric(logLik(fit)), covariances = lapply(VarCorr(fit), plain),
    ranef = lapply(ranef(fit), function(u) list(labels = rownames(u), values = plain(as.matrix(u))))
  )
}

# The AR(1) data sets are stored in time order.
from_lme <- function() {
  formula <- as.formula(request$formula)
  group <- deparse(findbars(formula)[[1]][[3]])
  random <- as.formula(paste("~ 1 |", group))
  fit <- nlme::lme(
    nobars(formula), data, random, correlation = nlme::corAR1(form = random),
    weights = if (isTRUE(request$weighted)) nlme::varFixed(~ I(1 / w)),
    method = if (request$reml) "REML" else "ML", control = nlme::lmeControl(msTol = 1e-12, msMaxIter = 500)
  )
  u <- nlme::ranef(fit)
  list(
    beta = I(unname(nlme::fixef(fit))), se = I(unname(sqrt(diag(vcov(fit))))), sigma = fit$sigma,
    loglik = as.numeric(logLik(fit)), ar1 = unname(coef(fit$modelStruct$corStruct, unconstrained = FALSE)),
    covariances = setNames(list(plain(unclass(nlme::getVarCov(fit)))), group),
    ranef = setNames(list(list(labels = rownames(u), values = plain(as.matrix(u)))), group)
  )
}

from_correlated <- function() {
  suppressMessages(library(nlme))
  fit <- lme(
    nobars(as.formula(request$formula)), data, eval(parse(text = request$random)),
    correlation = eval(parse(text = request$structure)), weights = if (request$weighted) varFixed(~ I(1 / w)),
    method = if (request$reml) "REML" else "ML", control = lmeControl(msTol = 1e-12, msMaxIter = 500, msMaxEval = 2000)
  )
  relative <- as.matrix(fit$modelStruct$reStruct)[names(fit$groups)]
  list(
    beta = I(unname(fixef(fit))), se = I(unname(sqrt(diag(vcov(fit))))), sigma = fit$sigma,
    loglik = as.numeric(logLik(fit)), correlation = unname(coef(fit$modelStruct$corStruct, unconstrained = FALSE)),
    covariances = unname(lapply(relative, function(matrix) plain(matrix * fit$sigma^2))),
    normalized = I(unname(head(resid(fit, type = "normalized"), 20)))
  )
}

from_glmmtmb <- function() {
  link <- if (is.null(request$link)) "logit" else request$link
  family <- switch(request$family, binomial = binomial(link), poisson = poisson(), negative_binomial = glmmTMB::nbinom2(), gamma = Gamma("log"))
  control <- glmmTMB::glmmTMBControl(optCtrl = list(rel.tol = 1e-13, iter.max = 1000, eval.max = 1000))
  fit <- quietly(glmmTMB::glmmTMB(as.formula(request$formula), data, family = family, control = control))
  # R leaves a gamma's dispersion out of its Pearson residuals.
  unit <- list(response = 1, pearson = if (request$family == "gamma") sigma(fit) else 1)
  list(
    beta = I(unname(fixef(fit)$cond)), se = I(unname(sqrt(diag(vcov(fit)$cond)))), shape = if (request$family == "gamma") sigma(fit)^-2 else sigma(fit),
    loglik = -fit$fit$objective, covariances = lapply(VarCorr(fit)$cond, plain),
    ranef = lapply(ranef(fit)$cond, function(u) list(labels = head(rownames(u), 30), values = head(plain(as.matrix(u)), 30))),
    residuals = sapply(c("response", "pearson"), function(kind) unname(head(resid(fit, kind), 8)) / unit[[kind]], simplify = FALSE)
  )
}

# Satterthwaite's tests and the type III table; then, for each request, marginal means and Tukey's pairs.
from_lmertest <- function() {
  formula <- as.formula(request$formula)
  is_gaussian <- is.null(request$family)
  fit <- quietly(if (is_gaussian) lmerTest::lmer(formula, data, weights = w, control = tight)
                 else glmmTMB::glmmTMB(formula, data, family = request$family))
  means <- lapply(fromJSON(request$means, simplifyDataFrame = FALSE), function(asked) {
    grid <- quietly(emmeans::emmeans(fit, asked$factor, by = asked$by, at = as.list(asked$at), lmer.df = "satterthwaite"))
    own <- function(table) list(estimate = I(table[[attr(table, "estName")]]), se = I(table$SE))
    list(means = own(summary(grid)), pairs = own(summary(pairs(grid))), response = own(summary(grid, type = "response")))
  })
  if (!is_gaussian) return(list(p_value = I(unname(coef(summary(fit))$cond[, 4])), means = means))
  table <- quietly(anova(fit))
  list(
    df = I(unname(coef(summary(fit))[, "df"])), p_value = I(unname(coef(summary(fit))[, 5])), means = means,
    terms = I(rownames(table)), F = I(table$`F value`), numerator = I(table$NumDF)
  )
}

# Fresh fits, because refit() in lme4 1.1-31 gets REML wrong.
refits <- function() {
  formula <- as.formula(request$formula)
  apply(as.matrix(read.table("responses.txt")), 1, function(y) {
    data[[all.vars(formula)[1]]] <- y
    max(sapply(list(lmerControl(), tight), function(control) logLik(quietly(lmer(formula, data, control = control)))))
  })
}

# Intervals for a mean. With R + 1 = 200 replicates boot.ci uses exact order statistics at level 0.9.
from_boot <- function() {
  set.seed(1)
  x <- rexp(25)
  run <- boot::boot(x, function(x, i) c(mean(x[i]), var(x[i]) / length(i)), R = 199)
  found <- boot::boot.ci(run, conf = 0.9, type = c("norm", "basic", "perc", "stud"))
  list(
    estimate = run$t0[1], se = sqrt(run$t0[2]), replicates = run$t[, 1], replicate_se = sqrt(run$t[, 2]),
    normal = found$normal[2:3], basic = found$basic[4:5], percentile = found$percent[4:5],
    studentized = found$student[4:5]
  )
}

versions <- function() sapply(c("lme4", "nlme", "boot", "glmmTMB", "lmerTest", "emmeans"), function(p) format(packageVersion(p)), simplify = FALSE)

task <- switch(
  request$task,
  lmer = from_lmer, lme = from_lme, glmmTMB = from_glmmtmb, lmerTest = from_lmertest,
  correlated = from_correlated, refits = refits, boot = from_boot, versions = versions
)
cat(toJSON(task(), digits = I(12), auto_unbox = TRUE))
