"""Arguments, messages and exit codes of the command line."""

import argparse
import contextlib
import functools
import sys
import sysconfig
import traceback
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NoReturn

import jax

import jswarm
from jswarm.cli import console, output, reads, saving
from jswarm.cli.cache import compilation_cache
from jswarm.cli.config import read_config, solver_for, warm_start_file
from jswarm.cli.fit import fit_job
from jswarm.cli.job import Command
from jswarm.cli.sweep import sweep_job
from jswarm.compat.keywords import OptionError

SUCCEEDED, UNSUCCESSFUL, MISTAKE, INTERRUPTED, TERMINATED = 0, 1, 2, 130, 143

_COMMANDS = {
    "run": "solve the problem that a config describes",
    "sweep": "solve it for each point of a grid or row of data",
    "fit": "fit a model to a table of data, with no starting guess",
}
# Each flag for a file, with the commands that take it.
_FILES = {
    "--data": ("sweep fit", "replace the config's data file"),
    "--options": ("run sweep", "use a NAG option file or a GALAHAD spec file"),
    "--out": ("run sweep fit", "save the result, as .npz, .csv, .tsv or .json"),
    "--plot": ("run fit", "draw the result, as .png, .svg or .pdf"),
    "--checkpoint": ("run sweep fit", "save progress as it goes, or resume it"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(MISTAKE, f"jswarm: {message}; see {self.prog} --help\n")


def main(argv: Sequence[str] | None = None) -> int:
    console.escape_what_cannot_be_encoded()
    arguments = _parser().parse_args(argv)
    with warnings.catch_warnings(), console.sigterm_as_interrupt() as received:
        warnings.showwarning = lambda message, *_, **__: console.say(f"warning: {message}")
        try:
            with compilation_cache():
                return _run(arguments)
        except KeyboardInterrupt:
            console.say("terminated" if received else "interrupted")
            return TERMINATED if received else INTERRUPTED
        except Exception as error:
            if arguments.traceback:
                raise
            console.say(_explain(error, arguments.config))
            return MISTAKE


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jswarm", description="Global optimization in JAX.")
    parser.add_argument("--version", action="version", version=f"jswarm {jswarm.__version__}")
    parser.set_defaults(json=False, **{flag.lstrip("-"): None for flag in _FILES})
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    codes = "Exit codes: 0 success, 1 no success, 2 a mistake, 130 Ctrl-C, 143 SIGTERM."
    for name, summary in _COMMANDS.items():
        add = commands.add_parser(
            name, help=summary, description=summary, epilog=codes
        ).add_argument
        add("config", type=Path, metavar="CONFIG.toml")
        add("--seed", type=int, help="replace the config's seed")
        if name == "run":
            add("--json", action="store_true", help="print the result as JSON")
        for flag, (takers, effect) in _FILES.items():
            if name in takers.split():
                add(flag, type=lambda text: Path(text).expanduser(), metavar="FILE", help=effect)
        add("--traceback", action="store_true", help="show an error's full traceback")
    return parser


def _run(arguments: argparse.Namespace) -> int:
    outputs = _checked_outputs(arguments)
    # Whatever the user's code prints must not spoil the JSON.
    chatter = contextlib.redirect_stdout(sys.stderr if arguments.json else sys.stdout)
    with chatter, reads.watching(outputs.values()) as read:
        job, warm_start = _job(arguments)
    # A run may go on from its own last result, of which a copy is then kept.
    goes_on = bool(warm_start and arguments.out and saving.is_same(warm_start, arguments.out))
    for flag, path in outputs.items():
        if path in read and not (flag == "--out" and goes_on):
            raise ValueError(f"{flag} {path} would overwrite an input of the run; use another name")
    if arguments.out:
        saving.warn_of_format(arguments.out)
    if job.preface:
        console.say(job.preface)

    try:
        with chatter, reads.watching(outputs.values()) as read:
            result = job.solve(checkpoint=arguments.checkpoint, progress=console.is_watched())
    except BaseException as error:
        so_far = getattr(error, "result", None)
        if isinstance(so_far, jswarm.Result) and so_far.nfev.any():
            _deliver(so_far, job, arguments, read, goes_on)
        raise
    _deliver(result, job, arguments, read, goes_on)
    return SUCCEEDED if result.success.all() else UNSUCCESSFUL


def _checked_outputs(arguments: argparse.Namespace) -> dict[str, Path]:
    """Find out before the search that its result could not be saved or drawn."""
    given = {"--out": arguments.out, "--plot": arguments.plot}
    outputs = {flag: path for flag, path in given.items() if path}
    taken = [arguments.checkpoint] if arguments.checkpoint else []
    for flag, path in outputs.items():
        saving.check_writable(flag, path)
        for other in taken:
            if saving.is_same(path, other):
                raise ValueError(f"{flag} {path} would overwrite {other}; use another name")
        taken.append(path)
    if arguments.plot:
        output.check_plot(arguments.plot)
    return outputs


def _job(arguments: argparse.Namespace) -> tuple[Command, Path | None]:
    """What the config and the flags ask for, and the file of its warm start."""
    config, folder = read_config(arguments.config, arguments.command), arguments.config.parent
    # Constants in the user's file then have the run's precision too.
    jax.config.update("jax_enable_x64", config["dtype"] == "float64")
    if arguments.data:
        config["data"] = str(arguments.data.absolute())
    warm_start = warm_start_file(config, folder)
    seed = {} if arguments.seed is None else {"seed": arguments.seed}
    if arguments.command == "fit":
        return fit_job(config | seed, folder), warm_start
    solve = functools.partial(solver_for(config, folder, arguments.options), **seed)
    if arguments.command == "sweep":
        return sweep_job(solve, config, folder), warm_start
    if arguments.plot and not config.get("history"):
        solve = functools.partial(solve, history=True)
    sign = -1 if solve.func is jswarm.maximize else 1
    return Command(
        solve, sign, describe=output.as_json if arguments.json else output.as_text
    ), warm_start


def _deliver(
    result: jswarm.Result,
    job: Command,
    arguments: argparse.Namespace,
    read: Collection[Path],
    goes_on: bool,
) -> None:
    """Save, then draw, and print even if those fail. `read` are outputs that the search read."""
    out, picture = arguments.out, arguments.plot
    try:
        with console.signals_deferred():
            if out and saving.would_lose(result, out, job.sign):
                out = saving.instead(out, "partial", "holds more than this run found")
                picture = picture and saving.beside(picture, "partial")
            elif out in read:
                out = saving.instead(out, "new", "is an input of the run")
            elif goes_on:
                saving.keep_copy(out)
            if out:
                saving.write(result, job.labels, out)
        if picture in read:
            picture = saving.instead(picture, "new", "is an input of the run")
        if picture:
            job.draw(result, arguments.config.name, picture)
    finally:
        console.show(job.describe(result))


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
