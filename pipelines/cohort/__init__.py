"""A cohort, and its rows checked for one analysis."""
