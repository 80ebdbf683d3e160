"""A process that makes one call at a time, so that a crash or a hang can be laid to that call.

A pool of the standard kind cannot say which task killed it, cannot stop one task, and outlives a
parent that is killed.
"""

import contextlib
import os
import pickle
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import IO, TypeVar

from jswarm.workers import worker_main
from jswarm.workers.worker_main import TERMINATED, send

T = TypeVar("T")

_COMMAND = (sys.executable, "-P", worker_main.__file__)
_REPORT_SECONDS = 5.0


class WorkerLostError(Exception):
    """The call ended its process or, if `code` is None, ran out of time."""

    def __init__(self, code: int | None) -> None:
        super().__init__(code)
        self.code = code


class _Watchdog:
    """A forked worker, behind the methods of `Popen`."""

    def __init__(self, control: socket.socket) -> None:
        self._control = control
        self._code: int | None = None

    def poll(self) -> int | None:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.wait(0)
        return self._code

    def wait(self, timeout: float | None = None) -> int:
        if self._code is None:
            self._control.settimeout(timeout)
            try:
                report = self._control.recv(1)
            except (BlockingIOError, TimeoutError):
                raise subprocess.TimeoutExpired("worker", timeout or 0) from None
            except OSError:
                report = b""
            self._code = report[0] if report else TERMINATED
            self._control.close()
        return self._code

    def terminate(self) -> None:
        with contextlib.suppress(OSError):
            self._control.shutdown(socket.SHUT_WR)


class WorkerProcess:
    def __init__(
        self, process: subprocess.Popen | _Watchdog, requests: IO[bytes], replies: IO[bytes]
    ) -> None:
        self._process, self._requests, self._replies = process, requests, replies
        self.has_served = False

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def call(self, function: Callable[..., T], *args: object, limit: float | None = None) -> T:
        """`function(*args)` in the process, within `limit` seconds."""
        request, late = pickle.dumps((function, args)), threading.Event()

        def expire() -> None:
            late.set()
            self.kill()

        timer = threading.Timer(min(limit or 0, threading.TIMEOUT_MAX), expire)
        try:
            if limit is not None:
                timer.start()
            if not self.has_served:
                self.has_served = True
                send(self._requests, sys.path)
            send(self._requests, request)
            reply = pickle.load(self._replies)
        except (OSError, EOFError, pickle.UnpicklingError):
            reply = None
        finally:
            timer.cancel()
        if limit is not None:
            timer.join()
        if reply is None or late.is_set():
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(_REPORT_SECONDS)
            self.close()
            raise WorkerLostError(None if late.is_set() else self._process.wait())
        value, trace = pickle.loads(reply)
        if trace is not None:
            raise value from RuntimeError(f"in a worker process:\n{trace}")
        return value

    def kill(self) -> None:
        """End it, and any program that it has started. Any thread may call this."""
        self._process.terminate()

    def close(self) -> None:
        self.kill()
        self._process.wait()
        for pipe in (self._requests, self._replies):
            with contextlib.suppress(OSError):
                pipe.close()


class Launcher:
    """Starts workers with `module` loaded. It neither forks this process nor reruns its script.

    Importing JAX takes a second or two, which is paid once and not for each worker or crash.
    """

    def __init__(self, module: str) -> None:
        self._module = module
        self._running: tuple[subprocess.Popen, socket.socket] | None = None

    def launch(self) -> WorkerProcess:
        if not worker_main.FORKS:
            process = subprocess.Popen(
                _COMMAND, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=_environment()
            )
            assert process.stdin and process.stdout
            return WorkerProcess(process, process.stdin, process.stdout)
        orders = self.start()
        (channel, their_channel), (control, their_control) = (socket.socketpair() for _ in "12")
        with channel, their_channel, their_control:
            channel.settimeout(None)
            socket.send_fds(orders, [b"."], [their_channel.fileno(), their_control.fileno()])
            return WorkerProcess(_Watchdog(control), channel.makefile("wb"), channel.makefile("rb"))

    def start(self) -> socket.socket:
        if self._running is None or self._running[0].poll() is not None:
            self.close()
            orders, theirs = socket.socketpair()
            with theirs:
                # In a session of its own, Ctrl-C reaches only this process.
                process = subprocess.Popen(
                    [*_COMMAND, str(os.getpid()), str(theirs.fileno())],
                    stdin=subprocess.PIPE,
                    pass_fds=[theirs.fileno()],
                    start_new_session=True,
                    env=_environment(),
                )
            self._running = process, orders
            assert process.stdin
            with process.stdin:
                send(process.stdin, (sys.path, self._module))
        return self._running[1]

    def close(self) -> None:
        """Workers that have started go on."""
        if self._running:
            (process, orders), self._running = self._running, None
            process.kill()
            process.wait()
            orders.close()


def _environment() -> dict[str, str]:
    """JAX would take three quarters of a GPU's memory in each worker, unless told otherwise."""
    return {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **os.environ}
