"""Solvers, which know an objective only by its value and derivatives."""
