"""A matplotlib figure that a notebook shows once, whether or not pyplot is in use."""

import io
import sys
from typing import Any

from matplotlib.figure import Figure


class NotebookFigure(Figure):
    def _repr_mimebundle_(self, include: Any = None, exclude: Any = None) -> dict[str, Any]:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=100)
        self.release()  # or pyplot would show it again at the end of the cell
        return {"image/png": picture.getvalue()}

    def release(self) -> None:
        if self.canvas.manager is not None:
            sys.modules["matplotlib.pyplot"].close(self)


def new_figure(**options: Any) -> Figure:
    """pyplot manages it only if the caller uses pyplot, so that ``plt.show()`` finds it."""
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        return pyplot.figure(FigureClass=NotebookFigure, **options)
    return NotebookFigure(**options)
