"""A host and a port."""

import ipaddress
from dataclasses import dataclass

from flwr.supercore.address import parse_address

from dissd.support.errors import InputError


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        parts = parse_address(text)
        if parts is None or not parts[0] or not parts[1] or any(map(str.isspace, parts[0])):
            raise InputError(f"it must be a host and a port, such as 127.0.0.1:8470, not {text!r}")
        return cls(parts[0], parts[1])

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"
