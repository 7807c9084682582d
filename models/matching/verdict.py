"""Whether a placement is believed. Refusing a scene is better than guessing its place."""

from dataclasses import dataclass

import numpy as np
from scipy import special

AGREE_WITHIN_PX = 1.0
FEWEST_AGREEING = 6
# In a wrong place, some 3 % of windows agree by luck. At the best of millions of wrong places, up to a fifth do.
BY_LUCK = 0.2
LEAST_SHARE = 0.25
RISK = 1e-4


@dataclass(frozen=True)
class Verdict:
    agreeing: int
    tried: int  # windows in which both the scene and its reference show something

    @classmethod
    def of(cls, residuals: np.ndarray, tried: int, pixel: float) -> "Verdict":
        return cls(int((abs(residuals) < AGREE_WITHIN_PX * pixel).sum()), tried)

    @property
    def convincing(self) -> bool:
        if self.agreeing < max(FEWEST_AGREEING, LEAST_SHARE * self.tried):
            return False
        return bool(special.bdtrc(self.agreeing - 1, self.tried, BY_LUCK) < RISK)
