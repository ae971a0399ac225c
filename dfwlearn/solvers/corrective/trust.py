"""How far a sampled loss can be trusted, be the sample one of rows or of each row's outputs."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass
class Trust:
    """Enlarges the samples when one has misled, as a trust region would shrink."""

    draws: int = 0
    doublings: int = 0
    is_proven: bool = False
    """Whether the last sample that was judged has delivered."""

    @property
    def growth(self) -> float:
        """What the size of the next sample is to be multiplied by."""
        return 2.0**self.doublings

    def judge(self, promised: float, delivered: float, noise: float) -> None:
        """Compare the fall of the sample's objective with that of the whole one."""
        if promised > noise:
            self.doublings += (delivered < promised / 2) + (delivered < 0)
            self.is_proven = delivered >= promised / 2
