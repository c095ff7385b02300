"""Aalen-Johansen curves, their variances and Gray's test, from a table of distinct times."""
