"""Sphinx settings."""

import sklearn_proxtrunc

project = "sklearn-proxtrunc"
release = sklearn_proxtrunc.__version__
copyright = "2026, the sklearn-proxtrunc developers"

extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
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
exclude_patterns = ["templates"]
