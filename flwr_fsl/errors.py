"""The errors that reach users. Each message names the cause and the remedy."""


class FSLError(Exception):
    """The base of every error that flwr-fsl raises on purpose."""


class InputError(FSLError, ValueError):
    """A setting, model or file cannot be used. Nothing was changed."""


class RunStoppedError(FSLError, RuntimeError):
    """A run cannot go on. All that it committed is intact."""
