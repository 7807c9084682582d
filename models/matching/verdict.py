"""Whether a placement is believed. Refusing a scene is better than guessing its place."""

from dataclasses import dataclass

import numpy as np
from scipy import special

AGREE_WITHIN_PX = 1.0
FEWEST_AGREEING = 6
# In a wrong place, some 3 % of windows agree by luck. In a patch that was the best of millions, more do.
LUCK_IN_A_SCENE = 0.1
LUCK_IN_A_PATCH = 0.2
LEAST_SHARE = 0.25
RISK = 1e-4


@dataclass(frozen=True)
class Verdict:
    agreeing: int
    tried: int  # windows in which both the scene and its reference show something

    @classmethod
    def of(cls, residuals: np.ndarray, tried: int, pixel: float) -> "Verdict":
        return cls(int((abs(residuals) < AGREE_WITHIN_PX * pixel).sum()), tried)

    def convincing(self, luck: float) -> bool:
        if self.agreeing < max(FEWEST_AGREEING, LEAST_SHARE * self.tried):
            return False
        return bool(special.bdtrc(self.agreeing - 1, self.tried, luck) < RISK)
