"""The `ldfjax` command: one file per subcommand, and no mathematics."""
