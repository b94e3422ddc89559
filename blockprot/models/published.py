"""A paper's figures beside the values that blockprot computes for them."""

from dataclasses import dataclass

KEETON_MERCHANT = 'Keeton and Merchant, "A Framework for Evaluating Storage System Dependability", DSN 2004'
CHEN_LOWELL = 'Chen and Lowell, "Reliability Hierarchies", HotOS 1999'


@dataclass(frozen=True)
class Figure:
    id: str
    what: str
    unit: str
    published: float | str | None
    computed: float | str
    agrees: bool
    """For a number: within half a unit of the last published digit."""
    reason: str = ""
    """Why the two differ, where they do."""

    @property
    def differs(self) -> bool:
        return self.published is not None and not self.agrees


@dataclass(frozen=True)
class Paper:
    citation: str
    figures: tuple[Figure, ...]


def compare(id: str, what: str, unit: str, printed: str, computed: float, reason: str = "") -> Figure:
    """Compares a number with one as the paper printed it, whose digits give the tolerance."""
    tolerance = 0.5 * 10.0 ** -len(printed.partition(".")[2])
    agrees = abs(computed - float(printed)) <= tolerance
    return Figure(id, what, unit, float(printed), computed, agrees, "" if agrees else reason)
