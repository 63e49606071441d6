"""Arrays and grids, the four render functions, the loss, and the way from a picture back to its lags."""

from corf_fast.rendering.functions import (
    render,
    render_covariance,
    render_mixture,
    render_snapshot,
    render_with_variance,
)

__all__ = ["render", "render_covariance", "render_mixture", "render_snapshot", "render_with_variance"]
