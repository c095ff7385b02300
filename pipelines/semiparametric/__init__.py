"""Fine-Gray and Cox models: risk sets, likelihood, influence and prediction."""
