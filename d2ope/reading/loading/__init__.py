"""A log and its policies in, a `Problem` out."""
