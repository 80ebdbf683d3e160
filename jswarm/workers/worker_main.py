"""The script of worker processes; see worker_process.py. It starts with nothing of jswarm loaded.

Where there is fork, it imports what workers need once, and forks a watchdog for each, which forks
the worker. It has then started no JAX backend, so no thread of JAX's is forked.
"""

import contextlib
import importlib
import os
import pickle
import queue
import select
import signal
import socket
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator
from typing import IO, NoReturn

FORKS = hasattr(os, "fork")
TERMINATED = 128 + signal.SIGTERM

_WATCH_SECONDS = 0.1


def send(pipe: IO[bytes], message: object) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def _launch_workers(parent: int, orders: socket.socket) -> None:
    orders.setblocking(True)
    sys.path[:], module = pickle.load(sys.stdin.buffer)
    # The system libraries of macOS are not safe to use after a fork.
    if sys.platform == "linux":
        with contextlib.suppress(Exception):
            importlib.import_module(module)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while os.getppid() == parent:
        if not _is_readable(orders):
            continue
        _, descriptors, _, _ = socket.recv_fds(orders, 1, 2)
        if not descriptors:
            return
        channel, control = (socket.socket(fileno=each) for each in descriptors)
        with channel, control:
            if not _fork():
                orders.close()
                _begin(parent, channel, control)


def _begin(parent: int, channel: socket.socket, control: socket.socket) -> NoReturn:
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    if worker := _fork():
        channel.close()
        _watch(parent, worker, control)
    control.close()
    channel.set_inheritable(False)
    channel.setblocking(True)
    os.setpgid(0, 0)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])
    if random := sys.modules.get("numpy.random"):
        random.seed()  # or every worker would draw the same noise
    _serve(_messages(channel.makefile("rb")), channel.makefile("wb"))


def _watch(parent: int, worker: int, control: socket.socket) -> NoReturn:
    """End the worker's process group when it or the parent ends, or when told to, and report.

    A thread could not do this, as a simulator may hold the interpreter's lock for ever.
    """
    ended = status = 0
    with contextlib.suppress(OSError):
        os.setpgid(worker, worker)
    with contextlib.suppress(OSError):
        while not ended and not _is_readable(control):
            ended, status = os.waitpid(worker, os.WNOHANG)
            os.kill(parent, 0)  # A fork of the parent may keep `control` open after it has gone.
    with contextlib.suppress(OSError):
        os.killpg(worker, signal.SIGKILL)
    with contextlib.suppress(OSError):
        code = os.waitstatus_to_exitcode(status if ended else os.waitpid(worker, 0)[1])
        control.send(bytes([code if code >= 0 else 128 - code]))
    os._exit(0)


def _is_readable(connection: socket.socket) -> bool:
    poll = select.poll()
    poll.register(connection, select.POLLIN)
    return bool(poll.poll(1000 * _WATCH_SECONDS))


def _fork() -> int:
    # NumPy's idle BLAS threads prepare for a fork themselves.
    with warnings.catch_warnings(action="ignore"):
        return os.fork()


def _work_alone() -> None:
    requests, replies = open(os.dup(0), "rb"), open(os.dup(1), "wb")  # noqa: SIM115
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    _serve(_read_ahead(requests), replies)


def _messages(pipe: IO[bytes]) -> Iterator[bytes]:
    with contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
        sys.path[:] = pickle.load(pipe)
        while True:
            yield pickle.load(pipe)


def _read_ahead(pipe: IO[bytes]) -> Iterator[bytes]:
    """Where there is no fork, a thread notices that the parent has gone."""
    waiting: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def read() -> None:
        for message in _messages(pipe):
            waiting.put(message)
        os._exit(0)

    threading.Thread(target=read, daemon=True).start()
    return iter(waiting.get, None)


def _serve(requests: Iterator[bytes], replies: IO[bytes]) -> NoReturn:
    for request in requests:
        reply = _reply(request)
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(AttributeError, OSError, ValueError):
                stream.flush()
        try:
            send(replies, reply)
        except OSError:
            break
    os._exit(0)


def _reply(request: bytes) -> bytes:
    import cloudpickle

    try:
        function, args = pickle.loads(request)
        return pickle.dumps((function(*args), None))
    except BaseException as error:
        trace = traceback.format_exc()
        try:
            reply: bytes = cloudpickle.dumps((error, trace))
            pickle.loads(reply)
        except Exception:
            return pickle.dumps((RuntimeError(f"{type(error).__name__}: {error}"), trace))
        return reply


if __name__ == "__main__":
    if sys.argv[1:]:
        _launch_workers(int(sys.argv[1]), socket.socket(fileno=int(sys.argv[2])))
        os._exit(0)
    _work_alone()
