"""A file or a frame in, a typed table out. Nothing here knows what a column means."""
