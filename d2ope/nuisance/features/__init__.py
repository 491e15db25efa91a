"""The features that the default learners share."""
