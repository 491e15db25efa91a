"""How to log so that the next log can decide between two policies."""
