"""One module for each kind of file that a log can come in."""
