import numpy as np


def merit_to_quality(merit: np.ndarray) -> np.ndarray:
    return np.where(merit >= 33, 0.6 + 0.4 * (merit.clip(0, 99) - 33) / 66, 0)
