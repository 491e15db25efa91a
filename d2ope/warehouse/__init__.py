"""Storage: migrations, locks, the journal, and runs written and read back."""
