"""The settings of `make docs`."""

import rebjax

project, author, release = "rebjax", "The rebjax developers", rebjax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", "rebjax", False
myst_heading_anchors = 3
default_role = "literal"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"
napoleon_use_ivar, napoleon_use_rtype = True, False
