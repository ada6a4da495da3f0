import os
import select
import socket
import threading
from contextlib import ExitStack, closing, contextmanager, suppress

import numpy as np
import pytest

from dmacal.actors.drivers.catalogue import BUILT_IN, make_driver
from dmacal.actors.drivers.protocols import InstrumentError, InstrumentRefusal

PATIENT_S = 30.0


class Labelled:
    """A non-reciprocal device, each of whose values tells its receiver, source, frequency and setting."""

    def __init__(self, ports):
        self.ports, self.setting = ports, 0

    def state(self):
        return self.setting

    def measure(self, state, frequency_hz, ports):
        port = np.array(ports) + 1
        s = port[:, None] / 20 + 1j * port / 25 + np.array(frequency_hz)[:, None, None] / 1e12 + state / 1000
        return s.round(10)  # which a reply in text carries whole

    def expected(self, stimulus):
        return self.measure(self.setting, stimulus.frequency_hz, [port - 1 for port in stimulus.ports])


class Lab:
    """Starts servers and drivers, and ends them with the test."""

    device = Labelled

    def __init__(self, stack):
        self._stack = stack

    def serve(self, server):
        return self._stack.enter_context(server)

    def make(self, name, kind=None, **settings):
        kind = kind or next(kind for kind, names in BUILT_IN.items() if name in names)
        return self._stack.enter_context(closing(make_driver(kind, name, {"timeout_s": PATIENT_S} | settings)))

    def connect(self, server, **settings):
        driver = self.make(server.driver, server.kind, **server.settings | settings)
        driver.connect()
        return driver

    @staticmethod
    @contextmanager
    def impatient(driver, seconds=0.04):
        """A short deadline only where it is meant to pass, so that a slow machine fails no test."""
        driver._link.timeout_s = seconds
        try:
            yield
        finally:
            driver._link.timeout_s = PATIENT_S

    def attempt(self, driver, work, seconds=0.04):
        """Whether `work` got through. A fault may stop it, but never as a refusal, which would end a run."""
        try:
            with self.impatient(driver, seconds):
                work()
        except InstrumentRefusal:
            raise
        except InstrumentError:
            return False
        return True

    def suffer(self, server, driver, fault, after, work, restart):
        """Whether `work` got through the fault. After `restart`, it must get through without it."""
        silent = fault in ("timeout", "late", "truncated", "reset", "front_panel")
        for seconds in (0.04, 0.5, 5.0, PATIENT_S) if silent else (PATIENT_S,):
            server.inject(fault, after)
            through = self.attempt(driver, work, seconds)
            with server._lock:  # on a slow machine, the deadline may have passed before the fault could strike
                server._due.clear()
                server._armed.clear()
            driver.connect()
            restart()
            work()
            if server.suffered:
                break
        assert server.suffered == [fault]
        return through

    def serial_port(self, port, baud=None):
        """A pseudo-terminal that leads to this TCP port. With `baud`, it passes bytes on only at that speed."""
        termios = pytest.importorskip("termios")
        (ours, theirs), done = os.openpty(), threading.Event()
        pytest.importorskip("tty").setraw(theirs)

        def relay():
            with socket.create_connection(("127.0.0.1", port)) as link:
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                while not done.is_set():
                    ready = select.select([ours, link], [], [], 0.02)[0]
                    if ours in ready:
                        data = os.read(ours, 4096)
                        right = baud is None or termios.tcgetattr(theirs)[4] == getattr(termios, f"B{baud}")
                        link.sendall(data if right else b"\xf8")
                    if link in ready:
                        os.write(ours, link.recv(4096))

        thread = threading.Thread(target=relay, daemon=True)
        thread.start()
        for end in (lambda: os.close(ours), lambda: os.close(theirs), thread.join, done.set):
            self._stack.callback(end)
        return os.ttyname(theirs)

    def script(self, replies, ending=b"\n"):
        """The port of a server that knows no protocol: `replies(line)` gives its bytes, or None to hang up."""
        listener = self._stack.enter_context(socket.create_server(("127.0.0.1", 0)))

        def serve():
            with suppress(OSError), listener.accept()[0] as client:
                listener.close()
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                line = b""
                while byte := client.recv(1):
                    line += byte
                    if byte in ending:
                        if (reply := replies(line.decode())) is None:
                            return
                        client.sendall(reply)
                        line = b""

        threading.Thread(target=serve, daemon=True).start()
        return listener.getsockname()[1]


@pytest.fixture
def lab():
    with ExitStack() as stack:
        yield Lab(stack)
