"""Sphinx settings. The tutorials are stored with their outputs, so nothing runs here."""

from pymc_lmeasure import __version__

project = "pymc-lmeasure"
release = __version__
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]
templates_path = ["_templates"]
html_show_copyright = False
myst_heading_anchors = 2
nb_execution_mode = "off"
autodoc_typehints = "none"
numpydoc_show_class_members = False
