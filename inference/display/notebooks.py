"""How results show themselves in Jupyter."""

import sys
from html import escape
from typing import Any

_MOST_ROWS = 30  # of a table, about a screenful


def is_in_kernel() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return getattr(shell, "kernel", None) is not None


class Shown:
    """A result with an HTML view: its sentences, its warnings and its table, as far as it has them."""

    def __getstate__(self) -> dict[str, Any]:
        """A result keeps its fit only for its page, and is sent to another process without it."""
        return vars(self) | ({"_fit": None} if "_fit" in vars(self) else {})

    def _repr_html_(self) -> str:
        sentences = self.findings() if hasattr(self, "findings") else [repr(self).partition("\n")[0]]
        parts = [f"<p>{escape(each)}</p>" for each in sentences]
        parts += [f"<p><strong>Warning.</strong> {escape(each)}</p>" for each in getattr(self, "warnings", [])]
        if hasattr(self, "summary"):
            table = self.summary()
            parts.append(
                table.to_html(max_rows=_MOST_ROWS, max_cols=12, float_format="{:.4g}".format, na_rep="", border=0)
            )
        if notes := "".join(f"<li>{escape(each)}</li>" for each in getattr(self, "notes", [])):
            parts.append(f"<details><summary>Notes</summary><ul>{notes}</ul></details>")
        # The classes keep MathJax from taking a name with dollar signs as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
