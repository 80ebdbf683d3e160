"""One writer for each checkpoint.

The operating system holds the lock, on a hidden file beside the checkpoint, and frees it when the
process ends in any way.
"""

import contextlib
import os
import threading
import weakref
from pathlib import Path

import filelock

# The runs of one process are kept apart here, whatever the file system can do.
_holders: "weakref.WeakValueDictionary[Path, Lock]" = weakref.WeakValueDictionary()
_holders_guard = threading.Lock()


class Lock:
    """Held from creation until `release`, or until nothing refers to it.

    One that `yields` passes to a later run of this process. A `Solver` has no other way to tell
    that it was abandoned, as when a notebook's cell is run again.
    """

    def __init__(self, checkpoint: Path, yields: bool) -> None:
        target = checkpoint.resolve()
        path = target.with_name(f".{target.name}.lock")
        self._yields = yields
        self.release: weakref.finalize
        with _holders_guard:
            holder = _holders.get(path)
            if holder is not None and holder._yields:
                holder.release()
            try:
                lock = None if holder is not None and holder.held else _acquire(path)
            except OSError as error:
                raise OSError(error.errno, f"cannot write {checkpoint}: {error.strerror}") from None
            if lock is None:
                raise RuntimeError(
                    f"checkpoint {checkpoint} is in use by another run; wait for that run to end, "
                    "or use another path"
                )
            self.release = weakref.finalize(self, _release, path, lock, os.getpid())
            _holders[path] = self

    @property
    def held(self) -> bool:
        return self.release.alive


def _acquire(path: Path) -> filelock.BaseFileLock | None:
    # This fails in a missing folder, which filelock would make.
    path.open("a").close()
    # A soft lock would outlast a killed run on another machine.
    lock = filelock.FileLock(path, thread_local=False, fallback_to_soft=False)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        return None
    except OSError:
        pass  # Some clusters' file systems have no locks.
    return lock


def _release(path: Path, lock: filelock.BaseFileLock, owner: int) -> None:
    if os.getpid() == owner:
        # While it is still held: whoever then locks the removed file sees that, and fails.
        with contextlib.suppress(OSError):
            path.unlink()
        lock.release()
