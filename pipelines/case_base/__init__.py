"""Case-base sampling: person-moments, the models fitted to them, and their hazards."""
