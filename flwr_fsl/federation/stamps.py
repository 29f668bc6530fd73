"""The stamp on a share for the owner, which names the database keys that have been replaced.

A replaced key may have been stolen, so a share does not open beside one whose key it names. The
stamp is authenticated but not encrypted. The coordinator can therefore tell, before it writes a
sealed model, whether the databases' federation files contradict each other.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping

from flwr_fsl.errors import RunStoppedError
from flwr_fsl.federation.federation_file import Federation
from flwr_fsl.protocol.messages import Envelope, Request, database_index

# A wrap has a nonce, a key, a hash and a tag, which take so many bytes. Any stamp follows them.
WRAP_BYTES = 12 + 32 + 32 + 16


def stamp_for(federation: Federation) -> bytes:
    """The stamp of a database that has this file. It is empty until the first replacement."""
    entries = set()
    for former in federation.former_databases:
        for database, key in enumerate(former):
            if key != federation.databases[database]:
                entries.add(_entry(database, key))
    return b" ".join(sorted(entries))


def named_as_replaced(share: Envelope, keys: Mapping[int, str]) -> set[int]:
    """The databases whose key in `keys` has been replaced, according to this share's stamp."""
    entries = set()
    for wrap in share.keys:
        entries.update(bytes(wrap.data[WRAP_BYTES:]).split())
    return {database for database, key in keys.items() if _entry(database, key) in entries}


def shares_by_database(piece: Request) -> Iterator[tuple[int, Envelope]]:
    """Each envelope of a piece of the model that a database sent, after that database's index."""
    (task,) = piece.tasks
    for envelope in task.inbox:
        database = database_index(envelope.sender)
        if database is not None:
            yield database, envelope


def checked_pieces(pieces: Iterable[Request], key_of: Callable[[int], str]) -> Iterator[Request]:
    """Pass the pieces on, and stop the run at one whose stamps would keep it from opening.

    `key_of` gives the public key with which a database takes part in the run.
    """
    for piece in pieces:
        _check(piece, key_of)
        yield piece


def _check(piece: Request, key_of: Callable[[int], str]) -> None:
    shares = dict(shares_by_database(piece))
    keys = {database: key_of(database) for database in shares}
    objectors = set()
    replaced = set()
    for database, share in shares.items():
        named = named_as_replaced(share, keys)
        if named:
            objectors.add(database)
            replaced |= named

    # The owner needs only D + A shares, so liars cannot stop the sealing with false stamps.
    parameters = piece.setup.parameters
    usable = len(shares) - len(objectors)
    if objectors and usable < parameters.D + parameters.A:
        raise RunStoppedError(
            f"The model could not be sealed: databases {sorted(replaced)} serve with keys that "
            f"the federation files of databases {sorted(objectors)} list as replaced. The rounds "
            "are stored, and any earlier model.sealed is kept. Give every party the same file, "
            "stop any database that is not in it, and resume the run."
        )


def _entry(database: int, key: str) -> bytes:
    return f"{database}:{key}".encode()
