"""Parametric cause-specific regression, by maximum likelihood or from a posterior."""
