"""One line of an audit."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    """`who` learns `learned` symbols of `what`, which `holds` if that is within `bound`.

    Where a finding counts no symbols, `learned` and `bound` are words.
    """

    who: str
    what: str
    learned: int | str
    bound: str
    holds: bool

    @classmethod
    def claim(cls, who: str, what: str, learned: int, most: int = 0) -> "Finding":
        """A coalition that must learn no more than `most` symbols."""
        bound = f"≤ {most}" if most > 0 else "0"
        return cls(who, what, learned, bound, holds=learned <= most)

    @classmethod
    def control(cls, who: str, what: str, learned: int, least: int = 1) -> "Finding":
        """A coalition that must learn something, or else the audit could not see a leak at all."""
        return cls(f"control: {who}", what, learned, bound=f"≥ {least}", holds=learned >= least)
