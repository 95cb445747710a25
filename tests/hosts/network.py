"""The network that deploy/three-hosts.sh lays out."""

import os
import socket
import subprocess
from contextlib import contextmanager

ADDRESSES = {"head": "10.77.0.1", "node1": "10.77.0.11", "node2": "10.77.0.12"}


@contextmanager
def cut_off(node):
    """The node's packets vanish. It goes on running, and still sees the shared folder."""
    assert "THREE_HOSTS" in os.environ and socket.gethostname() == "head"
    subprocess.run(["ip", "link", "set", node, "nomaster"], check=True)
    try:
        yield
    finally:
        subprocess.run(["ip", "link", "set", node, "master", "switch"], check=True)
