"""Time and memory of reading a data file, for several shapes and two sizes of each.

python benchmarks/reading.py

It fails if four times the file takes over six times as long, or if memory grows by over ten times
the file's size. A workbook's size is that of its unpacked text.
"""

import sys
import tempfile
import time
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
from harness import in_new_process, peak_memory, table

SMALLER = 2**20  # bytes, roughly
NAMED = {"x": "time", "y": "signal"}


def short_rows(size):
    return "time,signal\n" + "1,2\n" * (size // 4)


def full_precision(size):
    rows = np.random.default_rng(0).normal(size=(size // 60, 3)).tolist()
    return "% time signal error\n" + "".join(f"{a} {b} {c}\n" for a, b, c in rows)


def many_columns(size):
    count = size // 60
    names = ",".join(f"y{column}" for column in range(count))
    return f"x,{names}\n" + "".join(f"{row}{',1.25' * count}\n" for row in range(10))


def uneven_groups(size):
    short = "".join(f"g{group},1.5,2.5\n" * 5 for group in range(size // 105))
    return "group,time,signal\n" + short + "long,1.5,2.5\n" * (size // 50)


def gaps_and_notes(size):
    return "time,signal\n" + "1,2\n2,\npaused\n3,4 # odd\n" * (size // 24)


def many_tables(size):
    return ("Gain = 3\nu,v\n" + "1.5,2.5\n" * 8) * (size // 77) + "time,signal\n1,2\n"


def timestamps(size):
    moments = np.datetime64("2024-01-05T00:00:00") + np.arange(size // 24)
    return "time,signal\n" + "".join(f"{moment},1.5\n" for moment in moments)


def workbook(size):
    return [["time", "signal"], *([row, row / 3] for row in range(size // 100))]


SHAPES = {
    short_rows: NAMED,
    full_precision: NAMED,
    many_columns: {},
    uneven_groups: NAMED,
    gaps_and_notes: NAMED,
    many_tables: NAMED,
    timestamps: NAMED,
    workbook: NAMED,
}


def write(content, path):
    if isinstance(content, str):
        return path.write_text(content)
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in content:
        sheet.append(row)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        return sum(member.file_size for member in archive.infolist())


def read(path, keys):
    from jswarm.cli.fit import read_fits, what_was_read

    warnings.simplefilter("ignore")
    before, start = peak_memory(), time.process_time()
    what_was_read(*read_fits({"data": path.name} | keys, path.parent))
    return time.process_time() - start, peak_memory() - before


def main():
    rows, holds = [], True
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data")
        for shape, keys in SHAPES.items():
            write(shape(SMALLER), path)
            shorter, _ = in_new_process(read, path, keys)
            size = write(shape(4 * SMALLER), path)
            taken, memory = in_new_process(read, path, keys)
            figures = (size / 2**20, taken, taken / shorter, memory / size)
            rows.append([shape.__name__.replace("_", " "), *(f"{n:.1f}" for n in figures)])
            holds &= taken < 6 * shorter and memory < 10 * size
    table(["Shape", "MB", "CPU seconds", "Against a quarter", "Memory / size"], rows)
    return 0 if holds else 1


if __name__ == "__main__":
    sys.exit(main())
