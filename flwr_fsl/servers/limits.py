"""What a database server allows a connection. docs/deployment.md states these."""

# Until a connection has shown the coordinator's signature, it is a stranger's.
STRANGER_SECONDS = 5.0
STRANGERS = 256
HEAD_BYTES = 2**14  # of a request's line and headers
CHALLENGE_SECONDS = 30.0

BODY_BYTES = 2**32
# A body may pause for so long at a time, and must keep up this rate over all.
PAUSE_SECONDS = 10.0
BYTES_PER_SECOND = 2**15

# After SIGTERM, a request that is under way gets so long to finish.
STOP_SECONDS = 30.0


def transfer_seconds(size: int) -> float:
    return PAUSE_SECONDS + size / BYTES_PER_SECOND
