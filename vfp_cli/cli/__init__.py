"""The `vfp` command: one file a subcommand. Only this package prints or exits."""
