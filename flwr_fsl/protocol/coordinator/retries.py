"""The ways in which an attempt can fail without ending the run."""


class RetryError(Exception):
    """This attempt is over and wrote nothing. Another may succeed, after a pause if `wait`."""

    def __init__(self, reason: str, wait: bool = False) -> None:
        super().__init__(reason)
        self.wait = wait


class UnfinishedError(RetryError):
    """The attempt has reached its routers, and is to be finished and not started again."""


class TooFewClientsError(RetryError):
    pass
