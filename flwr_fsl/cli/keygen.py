"""`flwr-fsl keygen`: key pairs for the parties of a federation."""

from argparse import Namespace

from flwr_fsl.federation import keys


def keygen(arguments: Namespace) -> None:
    for path in arguments.paths:
        keys.generate(path)
        public_path = path.with_suffix(".pub")
        print(f"Wrote {path}, which must stay on its machine, and {public_path}.")
