"""What a database server allows a connection. docs/deployment.md states these limits."""

# Until a connection has shown the coordinator's signature, it is a stranger's. It may last so
# long, and so many of them may be open at once.
STRANGER_SECONDS = 5.0
STRANGERS = 256

# This bounds a request's first line and its headers together.
HEAD_BYTES = 2**14
# A challenge must be used within this time after it was issued.
CHALLENGE_SECONDS = 30.0

# This is the largest reply, and by default the largest request.
BODY_BYTES = 2**32
# A body may pause for so long at a time, and must keep up this rate over all.
PAUSE_SECONDS = 10.0
BYTES_PER_SECOND = 2**15

# After SIGTERM, a request that is under way gets so long to finish.
STOP_SECONDS = 30.0


def transfer_seconds(size: int) -> float:
    """How long a body of so many bytes may take in all."""
    return PAUSE_SECONDS + size / BYTES_PER_SECOND
