"""The deeply-debiased estimator: folds, block sums, the chain and the choice of order."""
