"""The accuracy of predicted risks, under censoring."""
