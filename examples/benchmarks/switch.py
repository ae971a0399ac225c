"""Hosts in network namespaces, joined by a switch that counts, delays and drops their frames.

The switch is a thread, so that a delay needs no netem in the kernel. It needs Linux and root.
"""

import fcntl
import os
import select
import struct
import subprocess
import threading
import time
from collections import deque
from contextlib import ExitStack

TUNSETIFF, TAP_WITHOUT_HEADER = 0x400454CA, 0x1002  # from linux/if_tun.h
MTU = 65_000  # few and large frames, as a network card's offloading would hand over


def ip(*arguments):
    subprocess.run(["ip", *map(str, arguments)], check=True)


class Switch(ExitStack):
    """Host i has the address 10.77.0.(i + 1), and no route to anywhere else."""

    def __init__(self, n_hosts, delay):
        super().__init__()
        self.names = [f"dfw{os.getpid()}-{host}" for host in range(n_hosts)]
        self.delay, self.bytes, self.cut_off = delay, 0, set()
        self._ports, self._is_closed = [], False

    def __enter__(self):
        with ExitStack() as stack:
            for host, name in enumerate(self.names):
                ip("netns", "add", name)
                stack.callback(ip, "netns", "delete", name)
                port = os.open("/dev/net/tun", os.O_RDWR)
                stack.callback(os.close, port)
                fcntl.ioctl(port, TUNSETIFF, struct.pack("16sH", name.encode(), TAP_WITHOUT_HEADER))
                self._ports.append(port)
                ip("link", "set", name, "netns", name)
                mac = f"02:00:00:00:00:{host:02x}"
                ip("-n", name, "link", "set", name, "address", mac, "mtu", MTU, "up")
                ip("-n", name, "address", "add", f"{self.address(host)}/24", "dev", name)
                ip("-n", name, "link", "set", "lo", "up")
            thread = threading.Thread(target=self._forward)
            thread.start()
            stack.callback(thread.join)
            stack.callback(setattr, self, "_is_closed", True)
            self.push(stack.pop_all())
        return self

    @staticmethod
    def address(host):
        return f"10.77.0.{host + 1}"

    def start(self, host, command, **options):
        """Start a process on a host. It is killed when the switch is closed."""
        process = subprocess.Popen(["ip", "netns", "exec", self.names[host], *command], **options)
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def _forward(self):
        waiting = deque()
        while not self._is_closed:
            patience = max(waiting[0][0] - time.monotonic(), 0) if waiting else 0.1
            for port in select.select(self._ports, [], [], patience)[0]:
                frame, sender = os.read(port, 2 * MTU), self._ports.index(port)
                is_for_all = frame[0] & 1
                for host in range(len(self._ports)) if is_for_all else [frame[5]]:
                    if host != sender and self.cut_off.isdisjoint([host, sender]):
                        waiting.append((time.monotonic() + self.delay, host, frame))
            while waiting and waiting[0][0] <= time.monotonic():
                _, host, frame = waiting.popleft()
                self.bytes += os.write(self._ports[host], frame)
