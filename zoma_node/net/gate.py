"""The ZAP handler that admits neighbours' keys only. Without one, a CURVE server admits any key."""

import threading
from collections.abc import Callable, Mapping
from typing import Any

import zmq

from zoma_node.net.membership import IF_ADDED


def guard(context: "zmq.Context[Any]", keys: Mapping[int, bytes], complain: Callable[[str], None]) -> None:
    """Answer ZAP requests until the context ends. An admitted peer's frames bear its index as User-Id."""
    admitted = {key: str(peer).encode() for peer, key in keys.items()}
    socket = context.socket(zmq.REP)
    socket.bind("inproc://zeromq.zap.01")

    def serve() -> None:
        try:
            while True:
                version, request, _, address, _, mechanism, *credentials = socket.recv_multipart()
                peer = admitted.get(credentials[0]) if mechanism == b"CURVE" and credentials else None
                if peer is None:
                    host = address.decode(errors="replace")
                    complain(f"refused {host}: its key is not a neighbour's. {IF_ADDED}")
                socket.send_multipart([version, request, b"200" if peer else b"400", b"", peer or b"", b""])
        except zmq.ContextTerminated:
            socket.close(linger=0)

    threading.Thread(target=serve, name="gate", daemon=True).start()
