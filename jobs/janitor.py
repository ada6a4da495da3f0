"""After a kill -9, a private Ray's processes end with their parent, except its agents, which linger for minutes."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

# Its input ends without a word only if this process has died. A start time tells a process from a later namesake.
_JANITOR = """
import contextlib, sys
if not sys.stdin.read(1):
    import psutil
    for pid, started in zip(sys.argv[1::2], sys.argv[2::2]):
        with contextlib.suppress(psutil.Error):
            process = psutil.Process(int(pid))
            if abs(process.create_time() - float(started)) < 2:
                process.kill()
"""


@contextmanager
def janitor() -> Iterator[None]:
    """Should this process be killed meanwhile, end the agents of the Ray that it started itself."""
    agents: list[str] = []
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            parent = process.parent()
            if (
                parent
                and parent.name() == "raylet"
                and "agent" in " ".join([process.name(), *process.cmdline()[:3]]).lower()
            ):
                agents += [str(process.pid), str(process.create_time())]
    if not agents or os.name != "posix":
        yield
        return
    words = [sys.executable, "-P", "-c", _JANITOR, *agents]
    quiet = subprocess.DEVNULL
    waiting = subprocess.Popen(words, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True)
    try:
        yield
    finally:
        waiting.communicate(b".")
