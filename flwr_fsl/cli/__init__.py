"""The `flwr-fsl` command: `main` runs it, and each subcommand has a module of its name."""
