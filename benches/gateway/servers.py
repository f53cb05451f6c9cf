"""Starts the servers on free loopback ports, and stops them again."""

import os
import shutil
import socket
import string
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

HERE = Path(__file__).parent
CLIENT_KEY = "bench-client-key-0123456789abcdef"


class Template(string.Template):
    delimiter = "@"  # nginx has its own use for `$`


def free_ports(*names):
    with ExitStack() as held:
        sockets = [held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in names]
        return {name: bound.getsockname()[1] for name, bound in zip(names, sockets)}


@contextmanager
def nginx(site, scratch, ports, port):
    folder = scratch / site
    folder.mkdir()
    shutil.copy(HERE / "nginx.conf", folder)
    _fill(f"{site}.conf", folder / "site.conf", ports)
    with _running(["nginx", "-p", folder, "-c", folder / "nginx.conf"]) as process:
        _await_port(process, port)
        yield


@contextmanager
def gateway(binary, scratch, ports):
    """Yields the port and the process id."""
    config = scratch / "quotalane.toml"
    _fill("quotalane.toml", config, ports)
    command = [binary, "serve", "--config", config, "--listen", "127.0.0.1:0"]
    keys = {"BENCH_CLIENT_KEY": CLIENT_KEY, "BENCH_PROVIDER_KEY": "bench-provider-key"}
    env = os.environ | keys | {"NO_PROXY": "127.0.0.1", "XDG_STATE_HOME": str(scratch)}
    with _running(command, env=env, stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout:
            if line.startswith("listening on "):
                yield int(line.rsplit(":", 1)[1]), process.pid
                return
        sys.exit("the gateway did not start")


def memory_kib(pid, field):
    """`VmRSS` is what is resident now, and `VmHWM` the most that ever was."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(f"{field}:"))


def _fill(template, destination, ports):
    destination.write_text(Template((HERE / template).read_text()).substitute(ports))


@contextmanager
def _running(command, **options):
    process = subprocess.Popen(command, **options)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(3)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def _await_port(process, port):
    deadline = time.monotonic() + 5
    while process.poll() is None and time.monotonic() < deadline:
        try:
            return socket.create_connection(("127.0.0.1", port)).close()
        except ConnectionRefusedError:
            time.sleep(0.02)
    sys.exit("nginx did not start")
