"""Run the benchmarks that the pages in docs/benchmarks/ name, and write their output there.

    python benchmarks/report.py [PATTERN ...] [--newest PYTHON]

A table stands between `<!-- run: COMMAND -->` and `<!-- end -->`. Only commands that contain one of
the patterns run. Those marked `run newest:` need a Python with the newest JAX, and are otherwise
left as they are. $NIST is the folder of NIST's files. The headlines in README.md and
docs/benchmarks.md are not rewritten.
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
PAGES = sorted(ROOT.glob("docs/benchmarks/*.md"))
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

    chosen = [
        (page, marker)
        for page in PAGES
        for marker in MARKER.finditer(page.read_text(encoding="utf-8"))
        if any(pattern in marker[0] for pattern in options.patterns)
    ]
    if not chosen:
        parser.error(f"no command contains any of {options.patterns}")
    for page, marker in chosen:
        python = options.newest if marker[1] else sys.executable
        if python is None:
            print(f"Skipped for want of --newest: {marker[2]}\n")
            continue
        table = measured(python, marker[2])
        print(table, end="\n\n", flush=True)
        # The page is read again, so that edits made during a long run are kept.
        text = with_table(page.read_text(encoding="utf-8"), marker[0], table)
        page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
