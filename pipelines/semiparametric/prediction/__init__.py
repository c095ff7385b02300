"""From coefficients and step-function baselines to risks, and to their uncertainty."""
