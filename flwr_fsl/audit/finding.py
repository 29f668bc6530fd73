"""One line of an audit."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    who: str
    what: str
    learned: int | str
    bound: str
    holds: bool

    @classmethod
    def claim(cls, who: str, what: str, learned: int, most: int = 0) -> "Finding":
        return cls(who, what, learned, f"≤ {most}" if most else "0", learned <= most)

    @classmethod
    def control(cls, who: str, what: str, learned: int, least: int = 1) -> "Finding":
        """A coalition that must leak, or else the audit could not see a leak at all."""
        return cls(f"control: {who}", what, learned, f"≥ {least}", learned >= least)
