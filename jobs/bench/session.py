"""Opening a bench, real or simulated, for one command at a time, and leaving it safe."""

import getpass
import hashlib
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from dmacal.actors.rig import Rig
from dmacal.actors.rig_file import read_rig
from dmacal.core.base.errors import DmacalError, InputError
from dmacal.core.base.files import PathLike
from dmacal.jobs.base.console import warn
from dmacal.jobs.base.signals import unwinding
from dmacal.jobs.bench.measuring import Bench
from dmacal.jobs.bench.remote import placement
from dmacal.jobs.bench.supervisor import Supervisor
from dmacal.jobs.cluster.session import cluster_address, ray_session


@contextmanager
def open_bench(rig: PathLike | None = None, address: str | None = None) -> Iterator[Bench]:
    """The bench of a rig file, connected; with none, the simulated reference antenna. It is left safe."""
    with open_rig(rig) as described, connected(described, address) as bench:
        yield bench


@contextmanager
def open_rig(path: PathLike | None, bench: str | None = None, *, restart: int = 0) -> Iterator[Rig]:
    """The rig in a file; with none, that of a simulated `bench`, which is served meanwhile.

    Each `restart` of a simulated bench has noise of its own.
    """
    if path is not None and bench is not None:
        raise InputError(f"--bench {bench} is a simulated bench, and {path} is a rig file. Give one of them.")
    if path is not None:
        yield read_rig(path)
        return
    from dmacal.jobs.bench.simulate import named_rig

    with tempfile.TemporaryDirectory() as folder, named_rig(bench or "reference", Path(folder, "rig.toml"), restart):
        yield read_rig(Path(folder, "rig.toml"))


@contextmanager
def open_supervisor(rig: Rig, address: str | None) -> Iterator[Supervisor]:
    """The rig's actors, not yet connected."""
    if "://" in (cluster_address(address) or ""):
        raise InputError(
            "A bench cannot be run through Ray Client. Use a node of the cluster, and the head's HOST:PORT."
        )
    with _sole_user(rig), ExitStack() as stack:
        ray = stack.enter_context(ray_session(address))
        stack.enter_context(unwinding())  # after Ray has started, as that sets a handler of its own
        supervisor = Supervisor(rig, placement(ray, rig))
        stack.callback(supervisor.close)
        yield supervisor


@contextmanager
def connected(rig: Rig, address: str | None) -> Iterator[Bench]:
    with open_supervisor(rig, address) as supervisor:
        faults = supervisor.connect()
        if faults and rig.watch.retries and not any(fault.final for fault in faults):
            # Once only: someone is watching, and a wrong address is likelier than a glitch.
            faults = supervisor.connect()
        if faults:
            listed = "".join(f"\n  {fault}." for fault in faults)
            raise DmacalError(f"Cannot use the bench of {rig.file}:{listed}\nPut that right, then try `dmacal doctor`.")
        found = supervisor.found[rig.receiver_kind]
        if rig.analyser and found.get("correction") is None:
            warn("The analyser's driver cannot tell whether its sweeps are corrected, so the folder does not say so.")
        if found.get("correction") is False:
            warn("The analyser's error correction is off, so its own errors go into the sweeps. Calibrate it first.")
        try:
            yield Bench(supervisor)
        finally:
            if not supervisor.controls_source:
                warn(f"The {rig.receiver_kind}'s driver does not control the source, so RF is still on. Turn it off.")


@contextmanager
def _sole_user(rig: Rig) -> Iterator[None]:
    """Two commands on one analyser would spoil each other's sweeps, and the first to end would turn RF off."""
    name = hashlib.sha256(repr((_user(), rig.node, rig.receiver.address)).encode()).hexdigest()[:16]
    path = Path(tempfile.gettempdir(), f"dmacal-bench-{name}.lock")
    lock = FileLock(path, thread_local=False)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"The bench of {rig.file} is in use by another dmacal. Wait for that, or stop it.") from None
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()
        lock.release()


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return ""
