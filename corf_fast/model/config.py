"""The sizes and switches of a CoRF model."""

import math
from typing import Annotated, Literal

from pydantic import Field
from pydantic.dataclasses import dataclass

from corf_fast.formats.settings import Count, Settings

MAX_ANCHORS = 2**20
MAX_IMAGE_SIDE = 1024
MAX_DEPTH = 64
MAX_OCTAVES = 16
MAX_HEAD_WIDTH = 64  # The fused query head holds one anchor's hidden layer at a time.


@dataclass(frozen=True)
class ModelConfig(Settings):
    """The default sizes are the `compact` preset's.

    Attributes:
        lattice: anchors along the forward, left and up axes of the canonical volume.
        projection: how a reference spectrum becomes the encoder's image: `angular` (elevation by
            azimuth) or `disc` (the two direction cosines across the array).
        image: that image's rows and columns.
        encoder_channels: the spectrum CNN's stages, each of which halves the image.
        pooled: the side to which its last feature map is averaged.
        token_width, token_layers, heads, feed_forward: the set Transformer.
        anchor_width: each anchor's hidden state, and its cross-attention.
        bearing_channels: the shallow CNN that keeps the image's grid.
        emission_width: each anchor's emission feature, from which the complex amplitude is read.
        head_width: the hidden layer that the query and the anchor share in the FiLM head.
        query_width: the layers that see the query alone.
        octaves: Fourier frequencies of the anchors' and queries' geometry.
        bearing_sampling, query_conditioning, learned_renderer: the paper's three ablations.
        fit_temperature: `condition` scales the variance to the field's errors at its own references.
        reads_survey: the network is told how well the references agree with their stated positions.
    """

    lattice: tuple[Count, Count, Count] = (20, 20, 10)
    projection: Literal["angular", "disc"] = "disc"
    image: tuple[Count, Count] = (16, 16)
    encoder_channels: Annotated[tuple[Count, ...], Field(min_length=1)] = (8, 16, 32)
    pooled: Count = 2
    token_width: Count = 32
    token_layers: Count = 2
    heads: Count = 2
    feed_forward: Count = 64
    anchor_width: Count = 48
    bearing_channels: Count = 8
    emission_width: Count = 32
    head_width: Count = 32
    query_width: Count = 128
    octaves: Count = 2
    bearing_sampling: bool = True
    query_conditioning: bool = True
    learned_renderer: bool = False
    fit_temperature: bool = False
    reads_survey: bool = False

    def __post_init__(self) -> None:
        if self.token_width % self.heads or self.anchor_width % self.heads:
            raise ValueError(f"token_width and anchor_width must be multiples of heads, {self.heads}")
        for name, size, limit in (
            ("the number of anchors", math.prod(self.lattice), MAX_ANCHORS),
            ("a side of image", max(self.image), MAX_IMAGE_SIDE),
            ("the length of encoder_channels", len(self.encoder_channels), MAX_DEPTH),
            ("token_layers", self.token_layers, MAX_DEPTH),
            ("octaves", self.octaves, MAX_OCTAVES),
            ("head_width", self.head_width, MAX_HEAD_WIDTH),
        ):
            if size > limit:
                raise ValueError(f"{name} is {size:,}; the limit is {limit:,}")


PRESETS = {
    "compact": ModelConfig(fit_temperature=True, reads_survey=True),
    "paper": ModelConfig(
        projection="angular",
        image=(90, 360),
        encoder_channels=(32, 64, 128, 128),
        pooled=8,
        token_width=256,
        heads=4,
        feed_forward=512,
        anchor_width=512,
        bearing_channels=32,
        emission_width=2,
        head_width=64,
        query_width=64,
        octaves=6,
    ),
}
