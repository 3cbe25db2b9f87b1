"""The Sphinx configuration. `make docs` builds the site."""

import inspect

project = "keras_darnn"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_heading_anchors = 3

html_theme = "furo"
html_title = project
html_show_copyright = False
html_copy_source = False

default_role = "code"  # Docstrings quote code in single backticks, as Keras's do.
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
napoleon_custom_sections = [
    ("Call arguments", "params_style"),
    "Input shape",
    "Output shape",
    "Input and output shape",
    "Reference",
]
toc_object_entries_show_parents = "hide"


def signature_without_types(app, what, name, obj, options, signature, return_annotation):
    """Use a class's `__init__`. Autodoc would show Keras's `__new__(*args, **kwargs)`."""
    if what not in ("class", "function", "method"):
        return None
    parameters = inspect.signature(obj.__init__ if what == "class" else obj).parameters.values()
    plain = [x.replace(annotation=x.empty) for x in parameters if x.name not in ("self", "cls")]
    return str(inspect.Signature(plain)), None


def equations_as_literal_blocks(app, what, name, obj, options, lines):
    """Mark each paragraph that is indented more than the one before it."""

    def indent(line):
        return len(line) - len(line.lstrip())

    for i in reversed(range(2, len(lines))):
        if not lines[i - 1] and indent(lines[i]) >= indent(lines[i - 2]) + 4:
            lines[i:i] = [" " * (indent(lines[i]) - 4) + "::", ""]


def setup(app):
    app.connect("autodoc-process-signature", signature_without_types)
    app.connect("autodoc-process-docstring", equations_as_literal_blocks, priority=400)
