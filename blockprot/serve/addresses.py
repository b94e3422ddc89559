"""TCP addresses, and the rule for which of them may be used with no protection."""

import ipaddress
import re
import socket
from dataclasses import dataclass

from blockprot.errors import InputError

LOOPBACK = "127.0.0.1"


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, default_port: int | None = None) -> "Address":
        """``HOST:PORT``, ``[IPv6]:PORT``, a port alone (on loopback) or, given a default port, a host alone."""
        match = re.fullmatch(r"(\d{1,9})|(?:\[([^\]]+)\]|([^:\[\]\s]+))(?::(\d{1,9}))?", text)
        port = match and (match[1] or match[4] or default_port)
        if not match or port is None or int(port) > 65535:
            raise InputError(f"{text!r} is not an address; write it like 127.0.0.1:10809 or [::1]:10809.")
        return cls(match[2] or match[3] or LOOPBACK, int(port))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def resolve(self) -> list["Address"]:
        """The numeric addresses that this one stands for, IPv4 first."""
        try:
            found = socket.getaddrinfo(self.host, self.port, type=socket.SOCK_STREAM)
        except (socket.gaierror, UnicodeError):
            raise InputError(f"The host {self.host!r} is not known.") from None
        return [Address(str(row[4][0]), self.port) for row in sorted(found, key=lambda row: row[0])]

    @property
    def is_loopback(self) -> bool:
        return all(ipaddress.ip_address(each.host).is_loopback for each in self.resolve())


def check_exposure(
    address: Address, *, protected: bool, insecure: bool, protection: str = "--tls DIR"
) -> None:
    """Anything but loopback needs its peers authenticated, unless the user has said otherwise."""
    if not (protected or insecure or address.is_loopback):
        raise InputError(
            f"{address} is not a loopback address, so anyone on the network could use it; "
            f"add {protection}, or --insecure if you trust them all."
        )
