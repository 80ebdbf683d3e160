"""The docs site. Its source is the whole checkout, so the Markdown's links work in both places.

Build it from the checkout with `sphinx-build -W -c docs . site`.
"""

import shutil
from pathlib import Path

import jswarm

project = "jswarm"
release = jswarm.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/**.md", "docs/*.rst", "notebooks/*.ipynb"]
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
nb_execution_mode = "off"
highlight_language = "none"
smartquotes = False

default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"jswarm {release}"
html_static_path = html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False

# The sidebar. A page that is missing from it fails the build.
SECTIONS = {
    "Start": ["tutorial", "choosing", "notebooks"],
    "How to": [
        *("using", "constraints", "fitting", "sweeps", "gpu", "long-runs", "gradients"),
        *("plots", "command-line", "migration"),
    ],
    "Diagnose": ["troubleshooting", "statuses", "precision"],
    "Methods": ["auto", "swarm", "mcs", "multistart", "local", "local-minimizers"],
    "Reference": ["api", "file-formats", "benchmarks", "../CHANGELOG"],
    "Develop": ["architecture", "contributing"],
}
SUBPAGES = {
    "docs/benchmarks": [
        *("search", "fits", "speed", "swarm", "mcs", "multistart", "local-minimizers")
    ],
    "docs/migration": ["scipy", "lmfit", "nag", "galahad", "option-files"],
}


def toctree(pages, options=""):
    return "\n".join(["", "```{toctree}", ":hidden:", options, *pages, "```", ""])


def add_navigation(app, name, source):
    """Added here, as the directives would be noise in the repository's Markdown."""
    if name == root_doc:
        for caption, pages in SECTIONS.items():
            source[0] += toctree([f"docs/{page}" for page in pages], f":caption: {caption}")
    elif name in SUBPAGES:
        source[0] += toctree([f"/{name}/{page}" for page in SUBPAGES[name]])
    elif name == "docs/notebooks":
        source[0] += toctree(["../notebooks/*"], ":glob:")


def write_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("build-finished", write_index)
