"""Starting and stopping the local processes that stand in for a cluster's machines."""

import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack


def free_ports(count):
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.socket()) for _ in range(count)]
        for each in sockets:
            each.bind(("127.0.0.1", 0))
        return [each.getsockname()[1] for each in sockets]


def run_together(environments, *arguments, timeout=600):
    """Run this script once per environment. If one fails or time runs out, stop them all."""
    command = [sys.executable, sys.argv[0], *map(str, arguments)]
    processes = [subprocess.Popen(command, env=os.environ | each) for each in environments]
    deadline = time.monotonic() + timeout
    try:
        while (codes := [process.poll() for process in processes]) != [0] * len(processes):
            if any(codes) or time.monotonic() > deadline:
                raise SystemExit(f"A process failed or timed out. Exit codes: {codes}")
            time.sleep(0.2)
    finally:
        for process in processes:
            process.kill()
            process.wait()
