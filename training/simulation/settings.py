"""How finely rooms are traced. Light to import, so that the command line can show the defaults."""

from dataclasses import dataclass

FREQUENCY = 920e6
# A ray splits in two at every surface, and all its branches are held at once.
_MOST_BRANCHES = 2**26
_MOST_INTERACTIONS = 8


@dataclass(frozen=True)
class Tracing:
    """`rays` shot from the array, each followed through up to `depth` reflections and refractions."""

    rays: int = 100_000
    depth: int = 5

    def __post_init__(self) -> None:
        if not 1 <= self.depth <= _MOST_INTERACTIONS:
            raise ValueError(f"the depth must be 1 to {_MOST_INTERACTIONS} interactions, not {self.depth}")
        most = _MOST_BRANCHES >> self.depth
        if not 1 <= self.rays <= most:
            raise ValueError(f"at depth {self.depth} the ray count must be 1 to {most:,}, not {self.rays:,}")
