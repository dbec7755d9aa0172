"""The faults must be real, or every test that survives them proves nothing."""

import subprocess
import sys

import pytest

from tests.hosts import namespaces
from tests.hosts.nat import behind_nat
from tests.hosts.processes import wait_until
from tests.needs import need_programs, need_root

PORT = 7000
CHATTER = f"""
import socket, sys, time
if sys.argv[1:]:
    connection = socket.create_connection((sys.argv[1], {PORT}), timeout=10)
else:
    connection, _ = socket.create_server(("", {PORT})).accept()
print("connected", flush=True)
for _ in range(1000):
    connection.sendall(b"!")
    time.sleep(0.01)
"""
GREETER = f"""
import socket
connection, (caller, _) = socket.create_server(("", {PORT})).accept()
connection.sendall(caller.encode())
"""
CALLER = f"""
import socket, sys
print(socket.create_connection((sys.argv[1], {PORT}), float(sys.argv[2])).recv(99).decode(), end="")
"""
DATAGRAMS = f"""
import socket, sys
sender = socket.socket(type=socket.SOCK_DGRAM)
for _ in range(int(sys.argv[2])):
    sender.sendto(bytes(100), (sys.argv[1], {PORT}))
"""


@pytest.fixture
def net():
    need_root()
    need_programs(*namespaces.PROGRAMS)
    with namespaces.Network(3) as network:
        yield network


def python(code, *arguments):
    return [sys.executable, "-I", "-S", "-c", code, *arguments]


def delivered(sender, receiver, count):
    """How many of `count` datagrams arrive, by the receiving kernel's count of those for a closed port."""

    def arrived():
        lines = receiver.run(["grep", "^Udp:", "/proc/net/snmp"]).splitlines()
        return int(dict(zip(*map(str.split, lines), strict=True))["NoPorts"])

    before = arrived()
    sender.run(python(DATAGRAMS, receiver.address, count))
    return arrived() - before


@pytest.mark.parametrize("from_hub", [False, True])
def test_loss_drops_its_share_of_packets_that_the_sender_has_counted(net, from_hub):
    sender, receiver = net.hub if from_hub else net.hosts[0], net.hosts[1]
    net.lose(20)
    assert 7700 < delivered(sender, receiver, 10_000) < 8300  # 7.5 standard deviations each way
    assert sender.sent() == (10_000 * (14 + 20 + 8 + 100), 10_000)
    net.heal()
    assert delivered(sender, receiver, 1000) == 1000


def test_a_partition_cuts_both_ways_and_nothing_else(net):
    first, second, third = net.hosts
    across = [(first, third), (third, first), (first, net.hub), (net.hub, first)]
    within = [(first, second), (third, net.hub)]
    net.partition([0, 1])
    assert [delivered(*pair, 10) for pair in across + within] == [0, 0, 0, 0, 10, 10]
    net.heal()
    assert [delivered(*pair, 10) for pair in across] == [10, 10, 10, 10]


def test_a_reset_reaches_both_ends(net):
    first, second, _ = net.hosts
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    server = subprocess.Popen(first.command(python(CHATTER)), **pipes)
    wait_until(lambda: first.listens(PORT), "the server")
    client = subprocess.Popen(second.command(python(CHATTER, first.address)), **pipes)
    assert client.stdout.readline() == server.stdout.readline() == "connected\n"
    assert first.reset_connections() > 0
    for end in (server, client):
        assert "ConnectionResetError" in end.communicate(timeout=10)[1]


def test_nat_lets_connections_out_under_the_routers_address_and_none_in(net):
    outsider = net.hosts[1]
    with behind_nat(net, 0) as hidden:
        outsider.configure(f"route add {hidden.private} via {hidden.address}")
        servers = [subprocess.Popen(host.command(python(GREETER))) for host in (hidden, outsider)]
        wait_until(lambda: hidden.listens(PORT) and outsider.listens(PORT), "the servers")
        for address in (hidden.address, hidden.private):
            with pytest.raises(RuntimeError, match="timed out"):
                outsider.run(python(CALLER, address, 0.3))
        assert hidden.run(python(CALLER, outsider.address, 10)) == hidden.address
        assert hidden.router.run(python(CALLER, hidden.private, 10)).startswith("192.168.")
        assert [server.wait(10) for server in servers] == [0, 0]
