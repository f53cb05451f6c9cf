"""Sends the requests. Any reply but a 200 ends the benchmark."""

import json
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPConnection

from servers import CLIENT_KEY, HERE

PATH = "/v1/chat/completions"
HEADERS = {"Authorization": f"Bearer {CLIENT_KEY}", "Content-Type": "application/json"}
BODY_BYTES = 1024
# Few enough for any listen backlog.
STREAMS_AT_A_TIME = 100
OPENING_SECONDS = 20


def body(**fields):
    def around(prompt):
        messages = [{"role": "user", "content": prompt}]
        return json.dumps({**fields, "max_tokens": 100, "messages": messages})

    prose = "Summarise the following report for a reader who has little time. " * 20
    return around(prose[: BODY_BYTES - len(around(""))])


def wrk(port, connections, seconds):
    # wrk counts only statuses from 400 up as errors, and does not show the reply.
    with closing(_post(port, body(model="plain"))) as connection:
        _expect_200(connection).read()

    command = ["wrk", "-t1", f"-c{connections}", f"-d{seconds}s", "-s", HERE / "post.lua"]
    for name, value in HEADERS.items():
        command += ["-H", f"{name}: {value}"]
    command += [f"http://127.0.0.1:{port}{PATH}", "--", body(model="plain")]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    result = json.loads(output.splitlines()[-1])
    if result["bad_statuses"] or result["socket_errors"] or not result["requests"]:
        sys.exit(f"requests failed:\n{output}")
    return result


@contextmanager
def open_streams(port, count):
    """Holds streams that have each delivered an event, and checks that they outlast the block."""
    request = body(model="stream", stream=True)
    deadline = time.monotonic() + OPENING_SECONDS
    with ExitStack() as held:
        streams = []
        while len(streams) < count:
            if time.monotonic() > deadline:
                sys.exit(f"only {len(streams)} streams opened in {OPENING_SECONDS} s")
            batch = range(min(STREAMS_AT_A_TIME, count - len(streams)))
            for connection in [held.enter_context(closing(_post(port, request))) for _ in batch]:
                reply = _expect_200(connection)
                if reply.read(5) != b"data:":
                    sys.exit("a stream did not begin with an event")
                streams.append(connection.sock)
        yield
        if ended := sum(map(_has_ended, streams)):
            sys.exit(f"{ended} streams ended before they were measured")


def _post(port, request):
    connection = HTTPConnection("127.0.0.1", port, timeout=10)
    connection.request("POST", PATH, request, HEADERS)
    return connection


def _expect_200(connection):
    reply = connection.getresponse()
    if reply.status != 200:
        sys.exit(f"port {connection.port} answered {reply.status}: {reply.read().decode()}")
    return reply


def _has_ended(stream: socket.socket):
    stream.setblocking(False)
    try:
        while received := stream.recv(1 << 16):
            if received.endswith(b"\r\n0\r\n\r\n"):
                break
    except BlockingIOError:
        return False
    return True
