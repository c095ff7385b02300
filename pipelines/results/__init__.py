"""What a model returns: fits, their variables, cubes of predictions, and the store."""
