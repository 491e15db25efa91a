"""A source in, a `Problem` out: tables, then logs, then partitions, then loading."""
