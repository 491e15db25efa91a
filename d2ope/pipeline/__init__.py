"""The stages, their order, and where they run."""
