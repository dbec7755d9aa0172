"""Hosts in network namespaces, joined by a bridge that can lose packets and be partitioned.

The namespaces have no names. Each is held by a process that ends with ours, so networks never collide and
a killed test leaves none behind. None has a route to anywhere else.
"""

import contextlib
import ipaddress
import os
import select
import signal
import subprocess
import time
from pathlib import Path

from tests.hosts.processes import run, wait_until

PROGRAMS = ("ip", "ss", "tc", "nft", "ethtool", "nsenter", "unshare", "setpriv")
SUBNET = ipaddress.ip_network("10.77.0.0/16")
FAULT_TABLE = """
table bridge faults {
    chain loss {}
    chain partition {}
    chain from_hosts { type filter hook prerouting priority 0; jump partition; jump loss; }
    chain from_hub { type filter hook output priority 0; jump partition; jump loss; }
}
"""
RESET_TABLE = """
table ip resets {
    counter sent {}
    chain reset_open { tcp flags & (syn | rst) == 0 counter name sent reject with tcp reset; }
    chain incoming { type filter hook input priority 0; jump reset_open; }
    chain outgoing { type filter hook output priority 0; jump reset_open; }
}
"""


class Namespace:
    """A network stack with only a loopback. Leaving the block kills whatever still runs in it."""

    def __enter__(self):
        self._holder = subprocess.Popen(
            ["unshare", "--net", "sh", "-c", "ip link set lo up && echo ready && exec cat"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        self.pid = self._holder.pid
        answered, _, _ = select.select([self._holder.stdout], [], [], 30)
        if not answered or self._holder.stdout.readline() != b"ready\n":
            self._release()
            raise RuntimeError("cannot make a network namespace: this needs root and iproute2")
        self._identity = Path(f"/proc/{self.pid}/ns/net").readlink()
        return self

    def __exit__(self, *_):
        try:
            wait_until(lambda: not self.kill_processes(), "the namespace's processes to end")
        finally:
            self._release()

    def _release(self):
        self._holder.kill()
        self._holder.communicate(timeout=10)

    def command(self, argv):
        """The command that runs `argv` inside. It does not fork: the pid is the program's own."""
        return ["nsenter", f"--net=/proc/{self.pid}/ns/net", *map(str, argv)]

    def run(self, argv, **options):
        return run(self.command(argv), **options)

    def pids(self):
        """The live processes inside."""
        found = []
        for process in Path("/proc").iterdir():
            with contextlib.suppress(OSError):
                if process.name.isdigit() and (process / "ns/net").readlink() == self._identity:
                    found.append(int(process.name))
        return [pid for pid in found if pid != self.pid]

    def kill_processes(self):
        """Send SIGKILL to everything inside, as a power cut would, and return the pids."""
        pids = self.pids()
        for pid in pids:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        return pids

    def listens(self, port):
        return port in self.listening_ports()

    def listening_ports(self):
        return {int(line.split()[3].rpartition(":")[2]) for line in self.run(["ss", "-Hltn"]).splitlines()}


class Host(Namespace):
    """A namespace with one interface, eth0."""

    def __init__(self, name, address):
        self.name = name
        self.address = str(address)
        self.mac = f"02:00:{address.packed.hex(':')}"

    def sent(self):
        """Bytes and packets that left eth0. The bytes include 14 a packet of Ethernet header."""
        lines = Path(f"/proc/{self.pid}/net/dev").read_text().splitlines()
        counters = next(line.split(":")[1].split() for line in lines if line.strip().startswith("eth0:"))
        return int(counters[8]), int(counters[9])

    def ip_bytes_sent(self):
        total, packets = self.sent()
        return total - 14 * packets

    def reset_connections(self, seconds=0.3):
        """For a moment, answer the packets of open connections with resets. Return how many were answered.

        As when a firewall loses its state, an end that sends nothing meanwhile is not told.
        """
        self.run(["nft", "-f", "-"], input=RESET_TABLE)
        time.sleep(seconds)
        counted = self.run(["nft", "list", "counter", "ip", "resets", "sent"])
        self.run(["nft", "delete", "table", "ip", "resets"])
        return int(counted.split("packets")[1].split()[0])

    def configure(self, *commands):
        self.run(["ip", "-batch", "-"], input="\n".join(commands) + "\n")

    def bring_up(self, peers):
        """With no offloads, ARP or IPv6 discovery, the counters see the test's own packets, as on a wire."""
        self.run(["ethtool", "-K", "eth0", "tso", "off", "gso", "off", "gro", "off", "tx", "off"])
        self.configure(
            f"link set eth0 address {self.mac} addrgenmode none",
            f"address add {self.address}/{SUBNET.prefixlen} dev eth0",
            "link set eth0 up",
            *(f"neighbour add {peer.address} lladdr {peer.mac} dev eth0 nud permanent" for peer in peers),
        )


class Network:
    """`count` hosts, and a hub that holds their bridge and can play the user's own computer."""

    def __init__(self, count):
        self.hub = Host("hub", SUBNET[1])
        self.hosts = [Host(f"host{k}", SUBNET[10 + k]) for k in range(count)]

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            everyone = [stack.enter_context(host) for host in (self.hub, *self.hosts)]
            # Snooping would make the bridge send IGMP reports of its own.
            self.hub.configure("link add eth0 type bridge mcast_snooping 0")
            for host in self.hosts:
                self.hub.configure(
                    f"link add {host.name} type veth peer name eth0 netns {host.pid}",
                    f"link set {host.name} addrgenmode none",
                    f"link set {host.name} master eth0 up",
                )
            for host in everyone:
                host.bring_up(peer for peer in everyone if peer is not host)
            self.hub.run(["nft", "-f", "-"], input=FAULT_TABLE)
            wait_until(self._forwarding, "the bridge's ports to come up")
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def _forwarding(self):
        return self.hub.run(["bridge", "link"]).count("state forwarding") == len(self.hosts)

    def _set_rules(self, chain, *rules):
        lines = [f"flush chain bridge faults {chain}"]
        lines += [f"add rule bridge faults {chain} {rule}" for rule in rules]
        self.hub.run(["nft", "-f", "-"], input="\n".join(lines) + "\n")

    def lose(self, percent):
        """Drop this share of all packets at random, after their senders have counted them."""
        self._set_rules("loss", f"numgen random mod 10000 offset 1 <= {round(percent * 100)} drop")

    def partition(self, indices):
        """Let these hosts reach only each other. Packets to and from the rest, and the hub, vanish."""
        group = "{" + ", ".join(self.hosts[k].address for k in indices) + "}"
        self._set_rules(
            "partition",
            f"ip saddr {group} ip daddr != {group} drop",
            f"ip saddr != {group} ip daddr {group} drop",
        )

    def heal(self):
        """End loss and partition."""
        self._set_rules("loss")
        self._set_rules("partition")

    def limit(self, k, bits_per_second):
        """Cap what host k sends, Ethernet headers included. None lifts the cap."""
        if bits_per_second is None:
            self.hosts[k].run(["tc", "qdisc", "delete", "dev", "eth0", "root"])
            return
        # The bucket holds 10 ms of traffic, and at least two frames. The queue is long enough not to drop.
        burst = max(round(bits_per_second / 8 / 100), 2 * 1514)
        shape = ["tbf", "rate", f"{round(bits_per_second)}bit", "burst", burst, "limit", "16mb"]
        self.hosts[k].run(["tc", "qdisc", "replace", "dev", "eth0", "root", *shape])
