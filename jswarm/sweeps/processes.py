"""A sweep over the processes of `jax.distributed`: each solves a share, and all get every row.

They talk through the coordinator's key-value store. A collective on the devices would time out
while a process lags, and needs the GPUs of a node to be visible to each other.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jswarm.sweeps.results import ResultBuffer

_MESSAGE_BYTES = 2**21
_PATIENCE_MS = 1000  # between chances for Ctrl-C
# All processes make the same exchanges in the same order, so a count names each.
_exchanges = itertools.count()


class ProcessGroup(NamedTuple):
    rank: int
    size: int
    devices: tuple[jax.Device, ...] | None  # those of this process

    @classmethod
    def of(cls, devices: tuple[jax.Device, ...] | None) -> "ProcessGroup":
        owners = {device.process_index for device in devices or ()}
        if owners <= {jax.process_index()}:
            return cls(0, 1, devices)
        if len(owners) != jax.process_count():
            raise ValueError(
                f"devices belong to {len(owners)} of the {jax.process_count()} processes; pass "
                "jax.devices() in all of them, or jax.local_devices() to sweep alone"
            )
        _store()  # so that its lack is found before the search
        mine = tuple(d for d in devices or () if d.process_index == jax.process_index())
        return cls(jax.process_index(), jax.process_count(), mine)

    @property
    def suffix(self) -> str:
        """What tells this process's checkpoint from those of the others."""
        return f".{self.rank}-of-{self.size}" if self.size > 1 else ""

    def share(self, problems: int) -> np.ndarray:
        """Every size-th problem, as neighbours tend to cost alike."""
        return np.arange(self.rank, problems, self.size, dtype=np.int32)

    def agreed(self, key: jax.Array) -> jax.Array:
        """The first process's key, as each has drawn its own when there is no seed."""
        if self.size == 1:
            return key
        name, agreed = f"jswarm/{next(_exchanges)}", np.array(key)
        if self.rank:
            _receive(name, [agreed])
        else:
            _send(name, [agreed])
        return jax.device_put(agreed)

    def gather(self, buffer: ResultBuffer) -> None:
        """Fill in the rows of the other processes, however long those take."""
        if self.size == 1:
            return
        name, columns = f"jswarm/{next(_exchanges)}", jax.tree.leaves(buffer.results)
        shares = [[column[rank :: self.size] for column in columns] for rank in range(self.size)]
        _send(f"{name}/rows/{self.rank}", shares[self.rank])
        for rank, share in enumerate(shares):
            if rank != self.rank:
                _receive(f"{name}/rows/{rank}", share)
        _send(f"{name}/received/{self.rank}", [])
        # The store lives in the first process, which must outlast its readers.
        if self.rank == 0:
            for rank in range(self.size):
                _receive(f"{name}/received/{rank}", [])
            _store().key_value_delete(f"{name}/")


def _send(name: str, arrays: Sequence[np.ndarray]) -> None:
    data = b"".join(array.tobytes() for array in arrays)
    _store().key_value_set(f"{name}/size", str(len(data)))
    for start in range(0, len(data), _MESSAGE_BYTES):
        _store().key_value_set_bytes(f"{name}/{start}", data[start : start + _MESSAGE_BYTES])


def _receive(name: str, arrays: Sequence[np.ndarray]) -> None:
    """Wait for arrays like these, and write them over these."""
    size = int(_wait_for(f"{name}/size"))
    if size != sum(array.nbytes for array in arrays):
        raise ValueError(
            "the processes are running different sweeps; give them all the same data and options"
        )
    data = b"".join(_wait_for(f"{name}/{start}") for start in range(0, size, _MESSAGE_BYTES))
    start = 0
    for array in arrays:
        array[...] = np.frombuffer(data, array.dtype, array.size, start).reshape(array.shape)
        start += array.nbytes


def _wait_for(name: str) -> bytes:
    """A process that has died is noticed by its heartbeat, which ends them all."""
    while True:
        try:
            return _store().blocking_key_value_get_bytes(name, _PATIENCE_MS)
        except jax.errors.JaxRuntimeError as error:
            if "DEADLINE_EXCEEDED" not in str(error):
                raise


def _store() -> Any:
    try:
        # JAX has no public name for its connection to the coordinator.
        from jax._src.distributed import global_state

        return global_state.client
    except (ImportError, AttributeError) as error:
        raise RuntimeError(
            f"jswarm cannot reach the other processes with JAX {jax.__version__}; upgrade jswarm, "
            "install an earlier JAX, or pass jax.local_devices() to sweep alone"
        ) from error
