"""Models of the book that are a few lines of PyMC on the package's pieces.

Each entry is one short file, ``gallery/<name>.py``, which holds

- a docstring: what the model is, the book's section, and which sampler fits it;
- ``data()``: the book's data where they are public, and otherwise simulated ones;
- ``build(data)``: the PyMC model, in about ten lines. ``docs/gallery.md`` shows it;
- ``check()``: fits the model, scores it by ``lm.compare`` (or says why it has no L), and returns
  a ``benchmarks.figures.reference.Table`` of the book's figures or the true values beside ours.
  Its docstring is the table's heading.

``python -m benchmarks.figures gallery`` runs every ``check()``, and ``python -m gallery <name>``
one. Files whose names start with an underscore are no entries.
"""

import importlib
import pkgutil


def names():
    found = (module.name for module in pkgutil.iter_modules(__path__) if not module.ispkg)
    return sorted(name for name in found if not name.startswith("_"))


def entry(name):
    return importlib.import_module(f"{__name__}.{name}")
