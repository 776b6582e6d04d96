"""Figures that go to a file, and never to a screen."""

import io
import warnings
from collections.abc import Callable
from typing import Any

from matplotlib import style
from matplotlib.figure import Figure


def png_of(draw: Callable[[Figure], object], size: tuple[float, float], **saving: Any) -> bytes:
    """The same bytes whatever the user's style. A bare Figure leaves pyplot's state alone."""
    picture = io.BytesIO()
    with style.context("default"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        draw(figure := Figure(figsize=size, layout="compressed"))
        figure.savefig(picture, format="png", metadata={"Software": None}, **saving)
    return picture.getvalue()
