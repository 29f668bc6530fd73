"""The ways in which an attempt can fail without ending the run. `retry_state` has the rules."""


class RetryError(Exception):
    """A step has failed, and nothing was written.

    `wait` says that the cause may pass with time, so that a pause is worth while.
    """

    def __init__(self, reason: str, *, wait: bool = False) -> None:
        super().__init__(reason)
        self.wait = wait


class SpoiltError(RetryError):
    """The attempt can never be finished, however far it has come."""


class UnfinishedError(RetryError):
    """The attempt has had a setback. It is kept, and goes on at the step that failed."""


class TooFewClientsError(RetryError):
    """Fewer than `min_clients` clients have given an answer that may be summed."""


class BadUpdatesError(TooFewClientsError):
    """Answers are lacking, and some clients that are there have given none that is usable."""


class WithheldError(TooFewClientsError):
    """Enough clients are there, but their sum would be too close to an earlier attempt's."""
