"""FSL's traffic beside FedAvg's, in the words that the strategy's log and a run's table share."""

# Between these two ratios, the traffic counts as the same.
_FEWER_BELOW = 0.95
MORE_ABOVE = 1.05


def compared(ratio: float) -> str:
    """A sentence that compares the traffic. `ratio` is FSL's bytes divided by FedAvg's."""
    if ratio > MORE_ABOVE:
        return f"FSL sends {ratio:.1f}× as many bytes as FedAvg"
    if ratio < _FEWER_BELOW:
        return f"FSL sends {1 / ratio:.1f}× fewer bytes than FedAvg"
    return "FSL sends about as many bytes as FedAvg"
