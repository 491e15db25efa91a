"""The figures behind the verdict, and the rules that turn them into warnings."""
