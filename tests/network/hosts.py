"""Hosts in network namespaces, on a bridge that the machine's own network has no part in."""

import contextlib
import ctypes
import os
import shutil
import subprocess
from pathlib import Path

_CLONE_NEWNET = 0x40000000
_libc = ctypes.CDLL(None, use_errno=True)


def _run(command, given=None):
    done = subprocess.run(command.split(), input=given, capture_output=True, text=True)
    assert done.returncode == 0, f"{command}: {done.stderr}"


def _enter(namespace):
    if _libc.setns(namespace.fileno(), _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), f"cannot enter {namespace.name}")


class Host:
    def __init__(self, name, address):
        self.name = name
        self.address = address

    @contextlib.contextmanager
    def inside(self):
        """The sockets and processes that this thread makes meanwhile are on this host."""
        with (
            Path("/proc/thread-self/ns/net").open() as before,
            Path("/run/netns", self.name).open() as here,
        ):
            _enter(here)
            try:
                yield
            finally:
                _enter(before)

    @contextlib.contextmanager
    def cut_off(self, *ports):
        """Drop its packets to and from these ports, without a word to either end."""
        nft, listed = f"ip netns exec {self.name} nft -f -", ", ".join(map(str, ports))
        rules = ["add table inet cut"]
        for hook, end in (("input", "sport"), ("output", "dport")):
            rules.append(f"add chain inet cut {hook} {{ type filter hook {hook} priority 0; }}")
            rules.append(f"add rule inet cut {hook} tcp {end} {{ {listed} }} drop")
        _run(nft, "\n".join(rules) + "\n")
        try:
            yield
        finally:
            _run(nft, "delete table inet cut\n")


@contextlib.contextmanager
def network(count):
    """Yield so many hosts. The first has the bridge."""
    assert os.geteuid() == 0, "network namespaces need root"
    assert shutil.which("ip"), "install iproute2"
    assert shutil.which("nft"), "install nftables"
    hosts = [Host(f"synthorg-{os.getpid()}-{n}", f"10.77.0.{n + 1}") for n in range(count)]
    hub = hosts[0]
    with contextlib.ExitStack() as stack:
        for number, host in enumerate(hosts):
            _run(f"ip netns add {host.name}")
            stack.callback(_run, f"ip netns delete {host.name}")
            if host is hub:
                _run(f"ip -n {hub.name} link add eth0 type bridge")
            else:
                port = f"port{number}"
                _run(f"ip -n {hub.name} link add {port} type veth peer eth0 netns {host.name}")
                _run(f"ip -n {hub.name} link set {port} master eth0 up")
            _run(f"ip -n {host.name} address add {host.address}/24 dev eth0")
            _run(f"ip -n {host.name} link set eth0 up")
            _run(f"ip -n {host.name} link set lo up")
        yield hosts
