"""The settings of the site that `make docs` builds."""

import re

from docutils import nodes
from latex2mathml.converter import convert

import dafw

project, version = "dafw", dafw.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["conf.py", "veros/*.py"]  # scripts that need Veros, which are not notebooks
html_theme, html_title = "furo", f"dafw {version}"
html_show_copyright = False
html_static_path, html_css_files = ["site.css"], ["site.css"]
html_math_renderer = "mathml"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_custom_formats = {".py": ["jupytext.reads", {"fmt": "py:percent"}]}
nb_execution_mode, nb_execution_timeout = "force", 600
nb_execution_in_temp = nb_execution_raise_on_error = nb_merge_streams = True

default_role = "code"
autodoc_default_options = {"members": True}
autodoc_member_order, autodoc_typehints = "bysource", "none"
autodoc_inherit_docstrings = False
napoleon_custom_sections = [("Attributes", "params_style")]  # they are the arguments of each class too
toc_object_entries_show_parents = "hide"


def write_mathml(translator, node):
    """Browsers typeset MathML themselves, so the equations need no script and no network."""
    translator.body.append(convert(node.astext(), display="block" if isinstance(node, nodes.math_block) else "inline"))
    raise nodes.SkipNode


def tidy_warnings(app, doctree):
    """A warning in a tutorial names a file of the machine that built the site, which is of no use to a reader."""
    for block in doctree.findall(nodes.literal_block):
        if "stderr" in block["classes"]:
            block.rawsource = "\n".join(re.findall(r"\w+Warning: .*", block.astext()))
            block[:] = [nodes.Text(block.rawsource)]


def setup(app):
    from pygments.lexers import TextLexer

    app.add_lexer("csv", TextLexer)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("doctree-read", tidy_warnings)
