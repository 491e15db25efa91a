"""Baseline estimators, such as importance sampling. The verdict does not speak for them."""
