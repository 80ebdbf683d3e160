import os
import subprocess
import sys

import jax
import pytest

from jswarm.cli import cache


@pytest.fixture
def settings(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    settings = {}
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    return settings


def test_the_folder_becomes_private_and_bounded(tmp_path, settings):
    folder = tmp_path / "jswarm"
    folder.mkdir()
    folder.chmod(0o777)
    with cache.compilation_cache():
        for age, name in enumerate(["new", "used", "old"]):
            (folder / name).touch()
            os.truncate(folder / name, cache.LARGEST_CACHE // 2)
            os.utime(folder / name, (100 - age, 1))
    assert folder.stat().st_mode & 0o777 == 0o700
    assert sorted(os.listdir(folder)) == ["new", "used"]
    assert settings["jax_compilation_cache_dir"] == str(folder)


def test_another_users_folder_is_not_used(tmp_path, settings, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: tmp_path.stat().st_uid + 1)
    with pytest.warns(UserWarning, match="belongs to another user"), cache.compilation_cache():
        assert "jax_compilation_cache_dir" not in settings


def test_a_folder_given_to_jax_is_left_alone(tmp_path, settings, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    with cache.compilation_cache():
        assert "jax_compilation_cache_dir" not in settings and not os.listdir(tmp_path)


@pytest.mark.slow
def test_an_entry_that_was_cut_short_is_replaced_in_silence(tmp_path):
    script = """
import pathlib, sys, jax
from jswarm.cli.cache import compilation_cache

def run():
    jax.clear_caches()
    jax.jit(jax.lax.sin)(1.0).block_until_ready()

with compilation_cache():
    run()
    (entry,) = pathlib.Path(sys.argv[1]).glob("jswarm/jit_sin-*-cache")
    whole = entry.stat().st_size
    for size in (whole // 2, 0):
        entry.write_bytes(entry.read_bytes()[:size])
        run()
        assert entry.stat().st_size > 0.9 * whole
"""
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    del environment["JAX_COMPILATION_CACHE_DIR"]
    command = [sys.executable, "-c", script, tmp_path]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "cache" not in done.stderr
