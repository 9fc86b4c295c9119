"""Confidence intervals: those of a fit, by the rule or by normal theory, and those of a bootstrap run."""
