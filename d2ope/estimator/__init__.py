"""Folds, held-out sums, the chain of corrections, and the interval."""
