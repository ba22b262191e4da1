"""What a sampler is told."""

from typing import NamedTuple


class SamplerSettings(NamedTuple):
    draws: int  # in each chain
    chains: int
    tune: int
    target_accept: float
