"""`flwr-fsl keygen`: key pairs for databases, clients and the owner."""

from argparse import Namespace

from flwr_fsl.federation import keys


def keygen(arguments: Namespace) -> None:
    for path in arguments.paths:
        keys.generate(path)
        print(f"Wrote {path}, which must stay on its node, and {path.with_suffix('.pub')}.")
