"""The `d2ope` command. Each subcommand has a module, and imports what it needs as it runs."""
