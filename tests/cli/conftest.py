import sys
import types
import warnings

import pytest

from jswarm.cli.data.reader import read_data
from jswarm.cli.data.source import Wanted
from jswarm.cli.fit import read_fits, what_was_read
from jswarm.cli.main import main
from tests.cli.examples import MODEL


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "model.py").write_text(MODEL)

    monkeypatch.chdir(tmp_path)

    def run(config, *flags, command="run"):
        path = tmp_path / "config.toml"
        path.write_bytes(config if isinstance(config, bytes) else config.encode())
        with warnings.catch_warnings(action="always", category=UserWarning):
            code = main([command, str(path), *map(str, flags)])
        printed = capsys.readouterr()
        return code, printed.out, printed.err.removeprefix("loading\n")

    return run


@pytest.fixture
def read(tmp_path):
    def read(content, name="d.csv", expected=("time", "signal"), keeps_empty=False, **keys):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_data({"data": name, **keys}, tmp_path, Wanted(expected), keeps_empty)

    return read


@pytest.fixture
def points(tmp_path):
    """What `jswarm fit` would fit, with its warnings. A key that is None is left out."""

    def points(content, **keys):
        (tmp_path / "d").write_bytes(content.encode() if isinstance(content, str) else content)
        config = {"data": "d", "x": "time", "y": "signal"} | keys
        with warnings.catch_warnings(record=True, action="always") as told:
            parts = read_fits({k: v for k, v in config.items() if v is not None}, tmp_path)
        curves = parts[-1]
        return types.SimpleNamespace(
            xy=[curves.batches[0].x[0].tolist(), curves.batches[0].y.tolist()],
            curves=curves,
            told=[str(warning.message) for warning in told],
            summary=what_was_read(*parts).replace(f"{tmp_path}/", ""),
        )

    return points
