"""From a formula and columns to the design matrix."""
