"""From fitted models to an interval: the held-out pass, standard errors and the result."""
