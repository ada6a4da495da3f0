"""The line on which the analyser's actor and the controller's keep step, one byte each way for each sweep.

A Ray call for each sweep would cost a tenth of the sweep's time. The two share a node, so a loopback socket does.
Each batch has a connection and a token of its own, so no signal can outlive its batch; closing ends the batch.
"""

import secrets
import socket
from contextlib import suppress
from dataclasses import dataclass, field

NEXT, LAST, DONE = b"N", b"L", b"K"  # vouch and latch the next pattern; only vouch; the controller's answer to either


@dataclass(frozen=True)
class Appointment:
    port: int
    timeout_s: float
    token: bytes = field(default_factory=lambda: secrets.token_bytes(16))


def listen() -> socket.socket:
    return socket.create_server(("127.0.0.1", 0))


def dial(appointment: Appointment) -> socket.socket:
    line = socket.create_connection(("127.0.0.1", appointment.port), appointment.timeout_s)
    line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    line.sendall(appointment.token)
    return line


def answer(listener: socket.socket, appointment: Appointment) -> socket.socket:
    """The connection of this appointment. It then waits without limit, since its other end has the deadlines."""
    listener.settimeout(appointment.timeout_s)
    while True:
        line = listener.accept()[0]
        line.settimeout(appointment.timeout_s)
        with suppress(OSError):
            if line.recv(len(appointment.token)) == appointment.token:
                line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                line.settimeout(None)
                return line
        line.close()
