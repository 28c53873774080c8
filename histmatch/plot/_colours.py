"""Colours that stay distinct with colour-blindness (Okabe and Ito's, and even colour maps)."""

import numpy as np
from matplotlib import colormaps
from matplotlib.typing import ColorType

BLUE = "#0072B2"
SKY = "#56B4E9"
GREEN = "#009E73"
ORANGE = "#E69F00"
RED = "#D55E00"
INK = "#222222"
GREY = "#8A8A8A"
PALE = "#DADADA"
REGION = BLUE
PRIOR = GREY
TARGET = RED
"""What each colour means, in every plot."""


def ordered(count: int) -> list[ColorType]:
    """Return colours from light to dark, for waves or levels."""
    return list(colormaps["viridis"](np.linspace(0.88, 0.05, count) if count > 1 else [0.3]))
