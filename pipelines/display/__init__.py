"""Plots of fits and of their results."""
