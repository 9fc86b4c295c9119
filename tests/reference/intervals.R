# lme4's profile intervals of an ML fit, and lmerTest's Satterthwaite table of a REML fit, as JSON.
suppressPackageStartupMessages({ library(lmerTest); library(jsonlite) })
formula <- as.formula(commandArgs(trailingOnly = TRUE))
data <- read.csv("data.csv", stringsAsFactors = TRUE)
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-11, maxfun = 1e6))
quietly <- function(expression) suppressWarnings(suppressMessages(expression))

ml <- quietly(lme4::lmer(formula, data, REML = FALSE, control = tight))
limits <- quietly(confint(profile(ml, signames = FALSE, delta = 0.1, maxpts = 200)))
table <- coef(summary(quietly(lmer(formula, data, control = tight))))
cat(toJSON(list(
  terms = rownames(limits), profile = unname(limits), df = I(unname(table[, "df"])),
  versions = paste("lme4", packageVersion("lme4"), "and lmerTest", packageVersion("lmerTest"))
), digits = I(10), auto_unbox = TRUE))
