"""Admits connections with a neighbour's key only.

ZeroMQ asks a handler about each client, by its authentication protocol ZAP (RFC 27). Without a handler, a
server with CURVE encryption admits any key.
"""

import threading
from collections.abc import Callable, Mapping

import zmq

from zoma_node.net.membership import ADDED_NODE_HINT
from zoma_node.net.sockets import Context

# These are fixed by ZAP.
_HANDLER_ADDRESS = "inproc://zeromq.zap.01"
_ADMITTED = b"200"
_REFUSED = b"400"


def guard(context: Context, keys: Mapping[int, bytes], complain: Callable[[str], None]) -> None:
    """Answer ZAP requests in a thread, until the context ends.

    `keys` has each neighbour's public key by its index. An admitted peer's frames bear that index as their
    User-Id. `complain` is told of each refusal.
    """
    user_ids = {key: str(peer).encode() for peer, key in keys.items()}
    socket = context.socket(zmq.REP)
    socket.bind(_HANDLER_ADDRESS)

    def answer(request: list[bytes]) -> list[bytes]:
        version, request_id, _domain, address, _routing_id, mechanism, *credentials = request
        user_id = user_ids.get(credentials[0]) if mechanism == b"CURVE" and credentials else None
        if user_id is None:
            host = address.decode(errors="replace")
            complain(f"refused {host}: its key is not a neighbour's. {ADDED_NODE_HINT}")
        code = _REFUSED if user_id is None else _ADMITTED
        status_text = b""
        metadata = b""
        return [version, request_id, code, status_text, user_id or b"", metadata]

    def serve() -> None:
        try:
            while True:
                socket.send_multipart(answer(socket.recv_multipart()))
        except zmq.ContextTerminated:
            socket.close(linger=0)

    threading.Thread(target=serve, name="gate", daemon=True).start()
