"""Files and tables in, checked transitions out."""
