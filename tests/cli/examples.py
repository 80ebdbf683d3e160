"""A model and a config that run on the host, and so compile little; and files as bytes."""

import io

import openpyxl

MODEL = """
print("loading")

def bowl(x, centre=1.0):
    return ((x - centre) ** 2).sum()

def total(x, *args):
    return x.sum()

def broken(x):
    return undefined_name

def fit(x, signal, times, scale=1.0):
    return ((x["=slope"] * times - scale * signal) ** 2).sum()

def impatient(x, calls=[]):
    calls.append(x)
    if len(calls) == 30:
        raise KeyboardInterrupt
    return bowl(x)

class Diverged(Exception):
    pass

def fragile(x, centre):
    if x[0] > 3:
        raise Diverged
    return bowl(x, centre)
"""
CONFIG = """# Größe
problem = "model.py:bowl"
bounds = [[-5, 5], [-4, 6]]
args = [[1, 2]]
host = true
method = "SWARM"
seed = 0

[options]
boundary = "Floating"
spread_tolerance = 0
"""


def saved(save, *arrays, **named):
    save(file := io.BytesIO(), *arrays, **named)
    return file.getvalue()


def workbook(merged=(), hidden=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title in hidden else "visible"
        for row in rows:
            sheet.append(row)
        for cells in merged:
            sheet.merge_cells(cells)
    book.active = len(sheets) - 1
    return saved(book.save)
