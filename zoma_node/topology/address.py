"""Where a node is dialled, and where it listens."""

import ipaddress
import re
import reprlib
from dataclasses import dataclass

_HOST_AND_PORT = re.compile(r"(\[[^\]]*\]|[^:]*):([0-9]+)")
_HOST_NAME = re.compile(r"([a-z0-9_][a-z0-9_-]{0,62}\.)*[a-z0-9_][a-z0-9_-]{0,62}\.?")
_LONGEST_HOST = 253  # in DNS
_HIGHEST_PORT = 65535
_SHOWN_DIGITS = 20
_ANY_IPV4 = "0.0.0.0"
_ANY_IPV6 = "::"


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_numeric(self) -> bool:
        try:
            ipaddress.ip_address(self.host)
        except ValueError:
            return False
        return True

    @property
    def is_loopback(self) -> bool:
        if self.is_numeric:
            return ipaddress.ip_address(self.host).is_loopback
        return self.host.lower() == "localhost"


def parse_address(text: str) -> Address:
    match = _HOST_AND_PORT.fullmatch(text.strip())
    if not match:
        raise ValueError(
            f'{reprlib.repr(text)} is not host:port. Write it like "192.0.2.1:5000" or "[2001:db8::1]:5000".'
        )
    address = Address(_host(match[1]), _port(match[2]))
    if address.host in (_ANY_IPV4, _ANY_IPV6):
        raise ValueError(
            f"{address} cannot be dialled. Give the host's own address, and move this to `bind`."
        )
    return address


def parse_bind(text: str, address: Address) -> Address:
    """A lone host keeps the port of `address`, and a lone port listens on every interface."""
    text = text.strip()
    if re.fullmatch(r":?[0-9]+", text):
        return Address(_ANY_IPV6 if ":" in address.host else _ANY_IPV4, _port(text.lstrip(":")))
    match = _HOST_AND_PORT.fullmatch(text)
    if match:
        return Address(_host(match[1]), _port(match[2]))
    return Address(_host(text), address.port)


def _host(text: str) -> str:
    """The host in a standard spelling, so that duplicates show."""
    host = _ANY_IPV4 if text == "*" else text.removeprefix("[").removesuffix("]")
    if len(host) <= _LONGEST_HOST and re.fullmatch(r"[\w.:%-]+", host, re.ASCII):
        try:
            return str(ipaddress.ip_address(host))
        except ValueError:
            if _HOST_NAME.fullmatch(host.lower()) and not re.fullmatch(r"[0-9.]+", host):
                return host.lower()
    raise ValueError(f"{reprlib.repr(text)} is neither a host name nor an IP address. Correct it.")


def _port(digits: str) -> int:
    # The length comes first, since `int` refuses very long numbers in words of its own.
    if len(digits) > len(str(_HIGHEST_PORT)) or not 1 <= int(digits) <= _HIGHEST_PORT:
        raise ValueError(f"there is no port {digits[:_SHOWN_DIGITS]}. Use one from 1 to {_HIGHEST_PORT}.")
    return int(digits)
