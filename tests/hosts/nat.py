"""Hosts behind real NAT: a host of a Network becomes the router of a new one, which nothing can dial."""

import contextlib
import ipaddress

from tests.hosts.namespaces import Host

# Like a strict router, it drops without a word what belongs to no connection that it knows.
NAT_TABLE = """
table ip nat {
    chain memory { type filter hook prerouting priority raw; }
    chain leaving { type nat hook postrouting priority srcnat; oifname eth0 masquerade fully-random; }
    chain passing {
        type filter hook forward priority 0; policy drop;
        ct state established,related accept
        iifname inside tcp flags & (syn | ack) == syn accept
    }
    chain own { type filter hook input priority 0; iifname eth0 drop; }
}
"""


class HiddenHost(Host):
    """`address` is its router's, as the other hosts see it. Its own is `private`."""

    def __init__(self, router):
        super().__init__(router.name, ipaddress.ip_address(router.address))
        self.router, self._zone = router, 0
        self._gateway, self.private = (f"192.168.{router.address.split('.')[3]}.{end}" for end in (1, 2))

    def plug_in(self):
        self.router.configure(
            f"link add inside type veth peer name eth0 netns {self.pid}",
            f"address add {self._gateway}/24 dev inside",
            "link set inside addrgenmode none up",
        )
        self.router.run(["nft", "-f", "-"], input=NAT_TABLE)
        self.router.run(["tee", "/proc/sys/net/ipv4/ip_forward"], input="1")
        self.run(["ethtool", "-K", "eth0", "tso", "off", "gso", "off", "gro", "off", "tx", "off"])
        self.configure(
            f"address add {self.private}/24 dev eth0",
            "link set eth0 addrgenmode none up",
            f"route add default via {self._gateway}",
        )

    def forget_connections(self):
        """As when the router restarts: open connections fall silent, and new ones get other ports."""
        self._zone += 1  # each zone has its own table of connections
        rules = f"flush chain ip nat memory\nadd rule ip nat memory ct zone set {self._zone}\n"
        self.router.run(["nft", "-f", "-"], input=rules)


@contextlib.contextmanager
def behind_nat(net, k):
    """Within the block `net.hosts[k]` is hidden. The network's faults apply to it as before."""
    router = net.hosts[k]
    with HiddenHost(router) as hidden:
        hidden.plug_in()
        net.hosts[k] = hidden
        try:
            yield hidden
        finally:
            net.hosts[k] = router
            router.configure("link delete inside")
            router.run(["nft", "delete", "table", "ip", "nat"])
