"""Neighbours that are known by name."""

import numpy as np
import pytest

from tests.hosts.processes import isolated, run, written
from tests.needs import need_programs, need_root
from tests.network.by_hand import on_loopback
from tests.running import finished, models, node_models, simulated, started, write_game

pytestmark = pytest.mark.slow

# It takes the place of the C library's, for Python and libzmq alike. No name server is asked.
STALLING_RESOLVER = """
#define _GNU_SOURCE
#include <dlfcn.h>
#include <netdb.h>
#include <string.h>
#include <unistd.h>

int getaddrinfo(const char *name, const char *service, const struct addrinfo *hints,
                struct addrinfo **found) {
    if (name && strcmp(name, "absent.invalid") == 0) {
        sleep(1000);
        return EAI_AGAIN;
    }
    __typeof__(getaddrinfo) *usual = dlsym(RTLD_NEXT, "getaddrinfo");
    return usual(name, service, hints, found);
}
"""


def by_name(entry, name):
    port = entry["address"].rpartition(":")[2]
    entry |= {"address": f"{name}:{port}", "bind": entry["address"]}


def test_a_name_that_never_resolves_holds_up_no_other_link(tmp_path, monkeypatch):
    need_programs("cc")
    library = tmp_path / "resolver.so"
    run(
        ["cc", "-shared", "-fPIC", "-o", library, written(tmp_path / "resolver.c", STALLING_RESOLVER), "-ldl"]
    )
    with on_loopback(tmp_path, "abc") as nodes:
        # Whichever end of a link dials, one of the two dials the node between them.
        by_name(nodes.entries[1], "absent.invalid")
        write_game(tmp_path, nodes.entries, min_nodes=2, timeouts={"peer": 2})
        with monkeypatch.context() as preloading:
            preloading.setenv("LD_PRELOAD", str(library))
            nodes.start("a", "c")
        assert nodes.finish_as_replayed(gone="b")["presence"] == [{"round": 0, "absent": ["b"]}]


@pytest.mark.parametrize("others", [["127.0.0.1", "127.0.0.2"], ["::1", "127.0.0.9"]])
def test_every_address_of_a_name_is_tried(tmp_path, others):
    need_root()
    need_programs("unshare")
    hosts = written(tmp_path / "hosts", *(f"{address} many" for address in [*others, "127.0.0.5"]))
    replaced = {"/etc/hosts": hosts, "/etc/nsswitch.conf": written(tmp_path / "nsswitch", "hosts: files")}

    class Host:
        def command(argv):
            return ["env", "RESOLV_MULTI=on", *isolated(argv, replaced=replaced)]

    with on_loopback(tmp_path, "ab", host="127.0.0.5") as nodes:
        for entry in nodes.entries:
            by_name(entry, "many")
        file = write_game(tmp_path, nodes.entries, timeouts={"start": 30})
        commands = [started("node", file, "--name", name, "--out", nodes.out, host=Host) for name in "ab"]
        for process in [nodes.stack.enter_context(command) for command in commands]:
            finished(process)
    np.testing.assert_array_equal(node_models(nodes.out, "ab"), models(simulated(file)))
