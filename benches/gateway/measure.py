"""Takes each measurement and prints it beside its target."""

import os
import resource
import sys
import tempfile
from pathlib import Path
from statistics import median

import load
import servers

CONNECTIONS = 64
STREAMS = 5_000
# The contenders take turns, so that a busy moment does not fall on one of them alone.
ROUNDS = 3
THROUGHPUT_SECONDS = 4
LATENCY_SECONDS = 1


def main(binary):
    allow_files(2 * STREAMS + 1_000)
    print(f"{os.cpu_count()} cores, load average {os.getloadavg()[0]:.1f} at the start")
    ports = servers.free_ports("plain_port", "stream_port", "proxy_port")
    direct, proxy = ports["plain_port"], ports["proxy_port"]
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        with (
            servers.nginx("upstream", scratch, ports, direct),
            servers.nginx("proxy", scratch, ports, proxy),
        ):
            with servers.gateway(binary, scratch, ports) as (gateway, pid):
                throughput(proxy, gateway)
                latency(direct, proxy, gateway)
                judge("gateway's peak RSS", servers.memory_kib(pid, "VmHWM") / 1024, "MiB", most=50)
            # A new process has no freed memory in which to hide the streams.
            with servers.gateway(binary, scratch, ports) as (gateway, pid):
                streams(gateway, pid)


def throughput(*ports):
    def rate(port):
        result = load.wrk(port, CONNECTIONS, THROUGHPUT_SECONDS)
        return 1e6 * result["requests"] / result["micros"]

    proxy, gateway = in_turns(rate, ports)
    show(f"nginx, {CONNECTIONS} connections", f"{proxy:,.0f}", "requests/s")
    show(f"gateway, {CONNECTIONS} connections", f"{gateway:,.0f}", "requests/s")
    judge("gateway / nginx", gateway / proxy, "", least=0.5)


def latency(*ports):
    def millis(port):
        return load.wrk(port, 1, LATENCY_SECONDS)["median_micros"] / 1e3

    direct, proxy, gateway = in_turns(millis, ports)
    show("median latency, direct", f"{direct:.3f}", "ms")
    show("added by nginx", f"{proxy - direct:.3f}", "ms")
    judge("added by the gateway", gateway - direct, "ms", most=0.3)


def streams(port, pid):
    before = servers.memory_kib(pid, "VmRSS")
    with load.open_streams(port, STREAMS):
        grown = servers.memory_kib(pid, "VmRSS") - before
    judge(f"RSS per stream, {STREAMS:,} open", grown / STREAMS, "KiB", most=100)


def in_turns(measure, ports):
    """The median over the rounds, for each port."""
    rounds = [[measure(port) for port in ports] for _ in range(ROUNDS)]
    return map(median, zip(*rounds))


def judge(name, value, unit, least=None, most=None):
    met, target = (value >= least, f">= {least}") if most is None else (value <= most, f"<= {most}")
    figure = f"{value:.3f}" if value < 10 else f"{value:.1f}"
    show(name, figure, unit, f"target {target:8}{'met' if met else 'MISSED'}")


def show(name, figure, unit, verdict=""):
    print(f"{name:28}{figure:>9} {unit:12}{verdict}".rstrip(), flush=True)


def allow_files(count):
    """The servers inherit the limit."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= hard < count:
        sys.exit(f"the benchmark opens {count} files, but `ulimit -Hn` allows {hard}")
    resource.setrlimit(resource.RLIMIT_NOFILE, (count, hard))


if __name__ == "__main__":
    main(sys.argv[1])
