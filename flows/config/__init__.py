"""The config: a YAML file, checked against the signatures of the functions that it calls."""
