"""A sweep's results as they come in, with its progress bar and checkpoint."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from types import EllipsisType

import jax
import numpy as np

from jswarm.core.result import Result, concrete, stored
from jswarm.core.status import Status
from jswarm.drivers.progress import ProgressBar
from jswarm.drivers.supervisor import rescue
from jswarm.formats import archive
from jswarm.formats.archive import Content
from jswarm.storage.checkpoint_file import CheckpointFile

# It is shown the whole `info` of some problems as they end, of which a sweep keeps only a part.
Witness = Callable[[np.ndarray, dict], None]


class ResultBuffer:
    """A row for each problem. Until that has ended, it is NaN with the status INTERRUPTED."""

    def __init__(self, size: int, report: Result, witness: Witness | None = None) -> None:
        def blank(leaf: jax.ShapeDtypeStruct) -> np.ndarray:
            filler = np.nan if np.issubdtype(leaf.dtype, np.floating) else 0
            return np.full((size, *leaf.shape), filler, leaf.dtype)

        self.results: Result = jax.tree.map(blank, report)
        self.results.status[:] = Status.INTERRUPTED
        self.done = np.zeros(size, bool)
        self.witness, self._lock = witness, threading.Lock()

    def enter(
        self, index: int | np.ndarray, reports: Result, rows: np.ndarray | EllipsisType = ...
    ) -> None:
        """Write `rows` of the reports as the results of the problems `index`."""
        found = [np.asarray(column)[rows] for column in jax.tree.leaves(reports)]
        with self._lock:
            for column, values in zip(jax.tree.leaves(self.results), found, strict=True):
                column[index] = values
            self.done[index] = True

    def restore(self, saved: Content) -> list[str]:
        """Take up the rows of a checkpoint, and name the entries of `info` that they lack."""
        found = set()
        # Seeds are two words again, as they are while a sweep runs.
        for column, rows in archive.paired(self.results, saved["result"] | {"seed": saved["keys"]}):
            archive.copy_overlap(column, rows)
            if column.ndim == rows.ndim:
                found.add(id(column))
        self.done[:] = saved["done"]
        columns = jax.tree.leaves_with_path(self.results.info)
        return [f"info{jax.tree_util.keystr(path)}" for path, a in columns if id(a) not in found]

    def content(self) -> Content:
        with self._lock:
            results, done = jax.tree.map(np.copy, (self.results, self.done))
        return {"result": stored(concrete(results)), "keys": results.seed, "done": done}


@contextlib.contextmanager
def watching(
    buffer: ResultBuffer, progress: bool, file: CheckpointFile | None, entries: Content
) -> Iterator[Callable[[], None]]:
    """Give a function to call now and then. Any exception carries the results so far."""

    def content() -> Content:
        return buffer.content() | entries

    def save(last: bool = True) -> None:
        if file:
            file.save(content(), last)

    if file and not file.saved:
        save(last=False)
    bar = None
    if progress:
        bar = ProgressBar(len(buffer.done), "problems", lambda: (int(buffer.done.sum()), ""))
        bar.announce("compiling and starting")

    def tick() -> None:
        if bar:
            bar.update()
        if file:
            file.save_if_due(content)

    try:
        yield tick
        save()
    except BaseException as error:
        rescue(error, concrete(buffer.results), save)
        raise
    finally:
        if bar:
            bar.close()
