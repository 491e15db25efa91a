"""A large table as pieces of whole episodes, which can be checked one at a time."""
