"""Sphinx settings."""

import re
import textwrap
import warnings

import sklearn_proxtrunc

project = "sklearn-proxtrunc"
release = sklearn_proxtrunc.__version__
copyright = "2026, the sklearn-proxtrunc developers"

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
html_theme = "furo"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_typehints = "none"
autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseEstimator,Mapping,tuple,BaseException",
    "exclude-members": (
        "get_metadata_routing,set_fit_request,set_score_request,set_predict_request,set_output"
    ),
}
numpydoc_show_class_members = False
templates_path = ["templates"]
exclude_patterns = ["templates", "examples"]

sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "within_subsection_order": "FileNameSortKey",
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
}


def _without_path(message, category, *_, **__):
    """Show a warning in an example's output without the path of the machine that built it."""
    return textwrap.fill(f"{category.__name__}: {message}", 88) + "\n"


warnings.formatwarning = _without_path


def _link_to_gallery(app, page, source):
    """Point links at the built gallery. In a checkout, they lead to the examples' scripts."""
    text = re.sub(r"\]\(examples/(\w+)\.py\)", r"](gallery/\1.rst)", source[0])
    source[0] = text.replace("](examples)", "](gallery/index.rst)")


def setup(app):
    app.connect("source-read", _link_to_gallery)
