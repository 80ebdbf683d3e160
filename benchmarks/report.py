"""Run the benchmarks that docs/benchmarks.md names, and write their output into that page.

    python benchmarks/report.py [PATTERN ...] [--newest PYTHON]

A table stands between `<!-- run: COMMAND -->` and `<!-- end -->`. Only commands that contain one of
the patterns run. Those marked `run newest:` need a Python with the newest JAX, and are otherwise
left as they are. $NIST is the folder of NIST's files.
"""

import argparse
import os
import platform
import re
import shlex
import string
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "benchmarks.md"
MARKER = re.compile(r"^<!-- run( newest)?: (.*) -->$", re.MULTILINE)
END = "<!-- end -->"


def processor():
    description = Path("/proc/cpuinfo")
    names = description.exists() and re.findall(r"model name\s*: (.*)", description.read_text())
    return names[0] if names else platform.processor()


def output(python, *arguments):
    run = subprocess.run([python, *arguments], cwd=ROOT, stdout=subprocess.PIPE, check=True)
    return run.stdout.decode().strip()


def measured(python, command):
    arguments = [string.Template(word).substitute(os.environ) for word in shlex.split(command)]
    version = output(python, "-c", "import jax; print(jax.__version__)")
    caption = f"*From `python {command}`, on JAX {version} and {processor()}.*"
    return f"{output(python, *arguments)}\n\n{caption}"


def with_table(page, marker, table):
    before, after = page.split(marker)
    return f"{before}{marker}\n\n{table}\n\n{after[after.index(END) :]}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("patterns", nargs="*", default=[""])
    parser.add_argument("--newest", help="a Python that has the newest JAX")
    options = parser.parse_args()

    markers = MARKER.finditer(PAGE.read_text(encoding="utf-8"))
    chosen = [m for m in markers if any(pattern in m[0] for pattern in options.patterns)]
    if not chosen:
        parser.error(f"no command in {PAGE.name} contains any of {options.patterns}")
    for marker in chosen:
        python = options.newest if marker[1] else sys.executable
        if python is None:
            print(f"Skipped for want of --newest: {marker[2]}\n")
            continue
        table = measured(python, marker[2])
        print(table, end="\n\n", flush=True)
        # The page is read again, so that edits made during a long run are kept.
        page = with_table(PAGE.read_text(encoding="utf-8"), marker[0], table)
        PAGE.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
