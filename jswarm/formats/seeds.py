"""Seeds as users see them."""

import numpy as np


def key_seed(key: np.ndarray) -> np.ndarray:
    """The integers that give these keys when passed as `seed`."""
    words = key.astype(np.uint64)
    return (words[..., 0] << np.uint64(32)) | words[..., 1]
