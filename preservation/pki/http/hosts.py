"""Which hosts a certificate may send us to. Certificates come from documents, so from anyone."""

import socket
from collections.abc import Iterable
from contextlib import suppress
from fnmatch import fnmatchcase
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network

Address = IPv4Address | IPv6Address

_NAT64 = ip_network("64:ff9b::/96")
_IPV4_COMPATIBLE = ip_network("::/96")


class HostRule:
    """Entries are `public`, host names (with `*` for any part), addresses and networks."""

    def __init__(self, entries: Iterable[str]) -> None:
        names = [entry.strip().lower() for entry in entries]
        self._public = "public" in names
        self._names = [name.strip("[]") for name in names if name != "public"]
        self._networks = []
        for name in self._names:
            with suppress(ValueError):
                self._networks.append(ip_network(name, strict=False))

    def names(self, host: str) -> bool:
        return any(fnmatchcase(host.lower().rstrip("."), name) for name in self._names)

    def could_allow(self, host: str) -> bool:
        """False if it is refused without even a DNS query, which would itself be a contact."""
        if self._public or self.names(host):
            return True
        if host.lower() == "localhost":
            return self.allows(host, ip_address("127.0.0.1"))
        try:
            return self.allows(host, ip_address(host))
        except ValueError:
            return False

    def allows(self, host: str, address: Address) -> bool:
        if self.names(host) or any(address in network for network in self._networks):
            return True
        return self._public and is_public(address)


def is_public(address: Address) -> bool:
    if isinstance(address, IPv6Address):
        if address in _NAT64 or address in _IPV4_COMPATIBLE:
            return is_public(IPv4Address(int(address) & 0xFFFFFFFF))
        if inner := address.ipv4_mapped or address.sixtofour:
            return is_public(inner)
        if address.is_site_local:
            return False
    return address.is_global and not address.is_multicast


def resolve(host: str) -> list[Address]:
    found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    return list(dict.fromkeys(ip_address(entry[4][0]) for entry in found))
