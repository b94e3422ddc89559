"""How a volume is offered over iSCSI."""

from dataclasses import dataclass

from blockprot.serve.addresses import Address
from blockprot.serve.iscsi.chap import Chap

DEFAULT_PORT = 3260


@dataclass(frozen=True)
class IscsiSettings:
    address: Address
    chap: Chap | None = None
    sector_size: int = 512
    listed_points: int = 8
    """How many of the newest points discovery lists. The others are reached by name."""
