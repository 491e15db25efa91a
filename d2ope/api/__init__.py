"""The functions that a notebook calls. Each runs the whole pipeline in this process."""
