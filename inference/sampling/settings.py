"""What a sampler is told."""

from typing import NamedTuple

USUAL_TUNE = 300  # warm-up steps


class SamplerSettings(NamedTuple):
    draws: int  # in each chain
    chains: int
    tune: int
    target_accept: float
