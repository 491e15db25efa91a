"""All that stands behind a verdict: checks of the log, of overlap and of the fits."""
