"""The search for a better rule. Its figures only guide it, and none of them is reported."""
