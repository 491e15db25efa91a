"""The model of the logging policy b, and the ratio π / b from logged or estimated propensities."""
