"""A typed table in, checked transitions out."""
