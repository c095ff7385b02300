"""Treatment effects: the propensity, weighted and doubly robust incidence, and diagnostics."""
