"""Trying the nodes' ports and routes before any node starts."""

import errno
import socket

_DIAL_SECONDS = 5.0


def listen(host: str | None, port: int) -> socket.socket | str:
    """Return a listening socket, on every interface if `host` is None, or else why there can be none."""
    if host is None:
        host = "::" if socket.has_dualstack_ipv6() else "0.0.0.0"
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, backlog=1024, dualstack_ipv6=host == "::")
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            return f"port {port} is already in use. Stop the program that holds it, or choose another port."
        if error.errno == errno.EACCES:
            return f"only root may listen on port {port}. Choose one above 1023."
        return (
            f"cannot listen on {host}, which is not an address of this host. "
            "Correct `address`, or behind NAT keep it and add `bind: 0.0.0.0`."
        )


def dial(host: str, port: int) -> str | None:
    """Return why the address cannot be reached, or None if it can."""
    try:
        socket.create_connection((host, port), _DIAL_SECONDS).close()
    except OSError as error:
        return error.strerror or str(error)
    return None
