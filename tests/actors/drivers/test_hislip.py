"""The analysers over HiSLIP, whose messages have an end, through a small gateway to their simulators."""

import socket
import socketserver
import struct
import threading
from contextlib import contextmanager, suppress

import numpy as np
import pytest

from dmacal.actors.drivers.protocols import InstrumentError, Stimulus
from dmacal.actors.simulators.bench import ANALYSERS

HEADER = struct.Struct("!2sBBIQ")
DATA_END = 7
RESPONSES = {0: 1, 17: 18, 15: 16, 19: 23, 8: 9}  # the two initialisations, the message size, and a device clear


@contextmanager
def gateway(analyser):
    class Channel(socketserver.StreamRequestHandler):
        disable_nagle_algorithm = True

        def handle(self):
            link = socket.create_connection(("127.0.0.1", analyser.port))
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with suppress(OSError, struct.error), link, link.makefile("rb") as replies:
                while True:
                    _, kind, _, parameter, length = HEADER.unpack(self.rfile.read(HEADER.size))
                    payload = self.rfile.read(length)
                    if kind != DATA_END:
                        self.send(RESPONSES[kind], 0, payload if kind == 15 else b"")
                        continue
                    link.sendall(payload)
                    if b"?" not in payload:
                        continue
                    reply = replies.read(1)
                    if reply == b"#":
                        reply += replies.read(1)
                        reply += replies.read(int(reply[1:]))
                        reply += replies.read(int(reply[2:]))
                    self.send(DATA_END, parameter, reply + replies.readline())

        def send(self, kind, parameter, payload):
            self.wfile.write(HEADER.pack(b"HS", kind, 0, parameter, len(payload)) + payload)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Channel) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"TCPIP0::127.0.0.1::hislip_PXI10_CHASSIS1_SLOT1_INDEX0,{server.server_address[1]}::INSTR"
        server.shutdown()


@pytest.mark.parametrize("kind", ANALYSERS.values(), ids=ANALYSERS)
def test_a_long_sweep_and_a_fault(lab, kind):
    device, stimulus = lab.device(8), Stimulus(tuple(range(1, 9)), tuple(np.linspace(18e9, 20e9, 201)), 0.0, 1e3, 2)
    server = lab.serve(kind(device))
    analyser = lab.connect(server, resource=lab.serve(gateway(server)))
    analyser.configure(stimulus)
    analyser.trigger()
    np.testing.assert_array_equal(analyser.fetch(), device.expected(stimulus))
    server.inject("garbled")
    with pytest.raises(InstrumentError, match="absurd"):
        analyser.fetch()
    analyser.rf_off()
    assert not server.rf_on
