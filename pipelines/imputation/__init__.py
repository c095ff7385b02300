"""Missing covariates: chained equations, and fits that are pooled over completed copies."""
