"""Job files, and one attempt at a job from its inputs to its delivery."""
