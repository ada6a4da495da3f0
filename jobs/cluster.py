"""Joining a Ray cluster, or starting a private one that stays on this machine.

Ray reads its settings on import, so no module imports it at the top: take it from `ray_session`.
"""

import logging
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from dmacal.core.errors import DmacalError

QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "off",  # not a URL, so not even the "disabled" notice is sent
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}  # despite its name, this keeps Ray on 127.0.0.1 everywhere


@contextmanager
def _environment(values: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def private_home() -> Iterator[Path]:
    """A short-lived HOME for Ray's processes. The file in it stops Ray from probing cloud metadata addresses."""
    # Ray's socket paths must stay under 107 bytes, so a long TMPDIR will not do.
    base = tempfile.gettempdir() if len(tempfile.gettempdir()) < 25 or os.name != "posix" else "/tmp"
    home = Path(tempfile.mkdtemp(prefix="dma", dir=base))
    try:
        (home / "ray_bootstrap_config.yaml").write_text("{}\n")
        yield home
    finally:
        shutil.rmtree(home, ignore_errors=True)


def cluster_address(address: str | None) -> str | None:
    """The cluster that the user named, by option or by RAY_ADDRESS; None means a private one."""
    named = address or os.environ.get("RAY_ADDRESS")
    return None if named in (None, "", "local") else named


@contextmanager
def ray_session(address: str | None = None) -> Iterator[Any]:
    """The `ray` module, connected. A connection that is open already is used, and left open."""
    address = cluster_address(address)
    os.environ.update(QUIET if address else QUIET | LOOPBACK)
    import ray

    if ray.is_initialized():
        yield ray
        return
    with ExitStack() as stack:
        if address:
            _join(ray, address)
        else:
            _start_private(ray, stack.enter_context(private_home()))
        stack.callback(ray.shutdown)
        yield ray


def _join(ray: Any, address: str) -> None:
    try:
        ray.init(address=address, logging_level=logging.ERROR, log_to_driver=False)
    except Exception as error:
        raise DmacalError(f"Cannot join the Ray cluster at {address}: {error}") from error


def _start_private(ray: Any, home: Path) -> None:
    # Ray keeps the first token that a process sees, so later sessions must reuse it.
    if "RAY_AUTH_TOKEN_PATH" not in os.environ:
        os.environ.setdefault("RAY_AUTH_TOKEN", secrets.token_hex(32))
    with _environment({"HOME": str(home), "USERPROFILE": str(home)}):
        ray.init(
            address="local",
            include_dashboard=False,
            logging_level=logging.ERROR,
            log_to_driver=False,
            _temp_dir=str(home),
        )
