"""Names for NumPy arrays by their dtype."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Draws = NDArray[np.float32]
Indexes = NDArray[np.int64]
Flags = NDArray[np.bool_]
