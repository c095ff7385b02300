"""The risk-set engine behind Fine-Gray and Cox models."""
