"""Results print as sentences and short tables, in a terminal and in a notebook."""

from __future__ import annotations

import html
import textwrap

import pandas as pd

Parts = list[str | pd.DataFrame]


class Printed:
    _FLOATS = "{:.4g}"

    def _parts(self) -> Parts:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join(
            textwrap.fill(part, 100)
            if isinstance(part, str)
            else part.to_string(float_format=self._FLOATS.format)
            for part in self._parts()
        )

    def _repr_html_(self) -> str:
        return "".join(
            f"<p>{html.escape(part)}</p>"
            if isinstance(part, str)
            else part.to_html(float_format=self._FLOATS.format, border=0)
            for part in self._parts()
        )
