"""Other estimators, for comparison. The verdict does not speak for them."""
