"""The gallery's entries, beside the book's figures or the true values."""

from functools import wraps

import gallery


def figure(check):
    return wraps(check)(lambda: check().frame())


FIGURES = [figure(gallery.entry(name).check) for name in gallery.names()]
