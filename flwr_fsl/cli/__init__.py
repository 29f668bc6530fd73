"""The `flwr-fsl` command: `main` parses it, and each other module is a command or a family."""
