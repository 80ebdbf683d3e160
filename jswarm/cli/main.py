"""Arguments, messages and exit codes of the command line."""

import argparse
import contextlib
import dataclasses
import functools
import os
import signal
import sys
import sysconfig
import threading
import traceback
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax

import jswarm
from jswarm.cli import output
from jswarm.cli.config import input_files, read_config, solver_for
from jswarm.cli.grid import as_sweep
from jswarm.compat.keywords import OptionError

SUCCEEDED, UNSUCCESSFUL, MISTAKE, INTERRUPTED, TERMINATED = 0, 1, 2, 130, 143


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(MISTAKE, f"jswarm: {message}; see {self.prog} --help\n")


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    with warnings.catch_warnings(), _sigterm_as_interrupt() as received:
        warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
        try:
            return _run(arguments)
        except KeyboardInterrupt:
            _say("terminated" if received else "interrupted")
            return TERMINATED if received else INTERRUPTED
        except Exception as error:
            if arguments.traceback:
                raise
            _say(_explain(error, arguments.config))
            return MISTAKE


@contextlib.contextmanager
def _sigterm_as_interrupt() -> Iterator[list[int]]:
    """A scheduler ends a job with SIGTERM, which must save what Ctrl-C saves."""
    received: list[int] = []

    def interrupt(number: int, frame: Any) -> None:
        received.append(number)
        handler = signal.getsignal(signal.SIGINT)
        (handler if callable(handler) else signal.default_int_handler)(signal.SIGINT, frame)

    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            previous = signal.signal(signal.SIGTERM, interrupt)
            stack.callback(signal.signal, signal.SIGTERM, previous or signal.SIG_DFL)
        yield received


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jswarm", description="Global optimization in JAX.")
    parser.add_argument("--version", action="version", version=f"jswarm {jswarm.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    run = _command(commands, "run", "solve the problem that a config describes")
    run.add_argument("--json", action="store_true", help="print the result as JSON")
    run.add_argument("--out", type=Path, metavar="FILE", help="save the result, as .npz or .csv")
    run.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw the convergence, as .png, .svg or .pdf"
    )
    sweep = _command(commands, "sweep", "solve it for each point of a grid or row of data")
    sweep.add_argument("--out", type=Path, metavar="FILE", help="save the results, as .npz or .csv")
    sweep.set_defaults(json=False, plot=None)
    return parser


def _command(commands: Any, name: str, summary: str) -> argparse.ArgumentParser:
    codes = "Exit codes: 0 success, 1 no success, 2 a mistake, 130 Ctrl-C, 143 SIGTERM."
    parser = commands.add_parser(name, help=summary, description=summary, epilog=codes)
    parser.add_argument("config", type=Path, metavar="CONFIG.toml")
    parser.add_argument("--seed", type=int, help="replace the config's seed")
    parser.add_argument(
        "--options", type=Path, metavar="FILE", help="use a NAG option file or a GALAHAD spec file"
    )
    parser.add_argument(
        "--checkpoint", type=Path, metavar="FILE", help="save progress as it goes, or resume it"
    )
    parser.add_argument("--traceback", action="store_true", help="show an error's full traceback")
    return parser


def _run(arguments: argparse.Namespace) -> int:
    table = read_config(arguments.config, arguments.command)
    _check_outputs(arguments, table)
    _configure_jax(table["dtype"])
    grid: dict[str, Any] = {}
    try:
        # Whatever the user's code prints must not spoil the JSON.
        with contextlib.redirect_stdout(sys.stderr if arguments.json else sys.stdout):
            solve = solver_for(table, arguments.config.parent, arguments.options)
            if arguments.seed is not None:
                solve = functools.partial(solve, seed=arguments.seed)
            if arguments.plot and not table.get("history"):
                solve = functools.partial(solve, history=True)
            if arguments.command == "sweep":
                solve, grid = as_sweep(solve, table, arguments.config.parent)
            result = solve(checkpoint=arguments.checkpoint, progress=sys.stderr.isatty())
    except BaseException as error:
        so_far = getattr(error, "result", None)
        if isinstance(so_far, jswarm.Result) and so_far.nfev.any():
            _deliver(so_far, grid, arguments)
        raise
    _deliver(result, grid, arguments)
    return SUCCEEDED if result.success.all() else UNSUCCESSFUL


def _deliver(result: jswarm.Result, grid: dict[str, Any], arguments: argparse.Namespace) -> None:
    if arguments.command == "sweep":
        result = dataclasses.replace(result, info=result.info | {"grid": grid})
        text = str(result)
    else:
        text = output.as_json(result) if arguments.json else output.as_text(result)
    try:
        _save(result, grid, arguments)
    finally:
        output.show(text)


def _save(result: jswarm.Result, grid: dict[str, Any], arguments: argparse.Namespace) -> None:
    if arguments.out and arguments.out.suffix.lower() == ".csv":
        output.write_csv(result, grid, arguments.out.expanduser())
    elif arguments.out:
        result.save(arguments.out)
    if arguments.plot:
        output.write_plot(result, arguments.config.name, arguments.plot.expanduser())


def _check_outputs(arguments: argparse.Namespace, table: dict[str, Any]) -> None:
    """Find out before the search that its result could not be saved or drawn."""
    taken = [arguments.config, arguments.options, arguments.checkpoint]
    taken += input_files(table, arguments.config.parent)
    for flag, given in (("--out", arguments.out), ("--plot", arguments.plot)):
        if given is None:
            continue
        path = given.expanduser().resolve()
        if path.is_dir() or not os.access(path.parent, os.W_OK):
            raise ValueError(f"{flag} {given} must be a file in a folder that can be written")
        for other in filter(None, taken):
            known = other.expanduser().resolve()
            if path == known or (path.exists() and known.exists() and path.samefile(known)):
                raise ValueError(f"{flag} {given} would overwrite {other}; use another name")
        taken.append(given)
    if arguments.plot:
        output.check_plot(arguments.plot)


def _configure_jax(dtype: str) -> None:
    """The command owns its process, so unlike the library it may set JAX's options."""
    # Constants in the user's file then have the run's precision too.
    jax.config.update("jax_enable_x64", dtype == "float64")
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jswarm"
            folder.mkdir(parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _explain(error: Exception, config: Path) -> str:
    """An error with its place: the user's own file and line if it arose there."""
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: {error.msg}"
    ours = (*sysconfig.get_paths().values(), str(Path(jswarm.__file__).parent), "<")
    ours = tuple(path for path in ours if path != sysconfig.get_path("data"))
    theirs = [
        f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith(ours)
    ]
    if theirs:
        return f"{theirs[-1].filename}, line {theirs[-1].lineno}: {type(error).__name__}: {error}"
    if isinstance(error, OptionError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}" if error.filename else str(error.strerror)
    return f"{config}: {error}"


def _say(message: str) -> None:
    first_paragraph = message.strip().split("\n\n")[0]
    print("jswarm:", " ".join(first_paragraph.split()), file=sys.stderr)
