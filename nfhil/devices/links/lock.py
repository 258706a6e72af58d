"""One nfhil to a device. The operating system holds the lock, so it dies with its process."""

import hashlib
import tempfile
from pathlib import Path

from filelock import FileLock, Timeout

from nfhil.devices.links.port_names import device_behind
from nfhil.errors import DeviceError


def claim(port: str) -> FileLock:
    digest = hashlib.sha256(device_behind(port).encode()).hexdigest()[:16]
    path = Path(tempfile.gettempdir()) / f"nfhil-{digest}.lock"
    lock = FileLock(path, mode=0o666, thread_local=False)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise DeviceError(f"Another nfhil is using {port}.", "Wait for it to end, or stop it.") from None
    except OSError as error:
        raise DeviceError(f"Cannot lock {port} with {path}: {error.strerror}.", "Remove that file.") from None
    return lock
