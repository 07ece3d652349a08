"""Growth of pghold's resident memory. Each measure starts a pghold of its own."""

import socket
import struct
import time
from contextlib import ExitStack

from .rounds import Rounds, heading, row
from .stack import DATABASE, PASSWORD, ROLE, Server, Stack, pghold
from .streaming import GIGABYTE

IDLE_CONNECTIONS = 1000
READY = b"Z\0\0\0\x05I"
MEGABYTE = 1_000_000


def send(client: socket.socket, tag: bytes, body: bytes) -> None:
    client.sendall(tag + struct.pack("!i", len(body) + 4) + body)


def read_until(client: socket.socket, ending: bytes, limit: float = float("inf")) -> bool:
    """Gives whether the ending came before the limit of bytes."""
    tail, count = b"", 0
    while not tail.endswith(ending) and count < limit:
        chunk = client.recv(65536)
        if not chunk or b"SERROR\0" in chunk:
            raise SystemExit(f"pghold failed or closed the connection: {(tail + chunk)[-300:]!r}")
        tail, count = (tail + chunk[-300:])[-300:], count + len(chunk)
    return tail.endswith(ending)


def connect(server: Server) -> socket.socket:
    """Logs in by pass-through, and runs one statement."""
    client = socket.create_connection(("127.0.0.1", server.port))
    send(client, b"", f"\0\3\0\0user\0{ROLE}\0database\0{DATABASE}\0\0".encode())
    read_until(client, b"R\0\0\0\x08\0\0\0\x03")
    send(client, b"p", f"{PASSWORD}\0".encode())
    read_until(client, READY)
    send(client, b"Q", b"SELECT * FROM pgbench_accounts LIMIT 100\0")
    read_until(client, READY)
    return client


def slow_reader(server: Server) -> int:
    """The client stalls for two seconds, and then pauses after every 5 MB."""
    with connect(server) as client:
        before = peak = server.resident_bytes()
        send(client, b"Q", f"{GIGABYTE}\0".encode())
        time.sleep(2)
        while not read_until(client, READY, 5 * MEGABYTE):
            time.sleep(0.03)
            peak = max(peak, server.resident_bytes())
        return peak - before


def idle_connections(server: Server) -> int:
    with ExitStack() as clients:
        clients.enter_context(connect(server))
        before = server.resident_bytes()
        for _ in range(IDLE_CONNECTIONS):
            clients.enter_context(connect(server))
        return server.resident_bytes() - before


def run(stack: Stack, _: Rounds) -> None:
    heading("Resident memory", "pghold")
    with pghold(stack.folder, stack.direct) as server:
        extra = slow_reader(server) / MEGABYTE
    row("Extra while a slow client reads a 1 GB result", f"{extra:.1f} MB")
    with pghold(stack.folder, stack.direct) as server:
        each = idle_connections(server) / IDLE_CONNECTIONS / 1000
    row(f"For each idle connection, at {IDLE_CONNECTIONS:,}", f"{each:.1f} KB")
