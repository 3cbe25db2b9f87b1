"""Two orders of the axes `batch`, `count` and `width` for the attention's largest tensors.

XLA vectorizes the last axis, so a short width must not be last. `arrange` goes from the usual
order, `(batch, count, width)`, to a layout's own, and `restore` goes back.
"""

from keras import ops

from keras_darnn.layers.core.tensors import Tensor, as_matrix, swap_axes, times_matrix

_SHORT_WIDTH = 32


class WidthLast:
    """`(count, batch, width)`."""

    def arrange(self, x: Tensor) -> Tensor:
        return swap_axes(x)

    def restore(self, x: Tensor) -> Tensor:
        return swap_axes(x)

    def for_each_candidate(self, x: Tensor) -> Tensor:
        """Make `(batch, width)` ready to broadcast."""
        return x

    def along_the_width(self, x: Tensor) -> Tensor:
        """Make `(batch, count)` ready to broadcast."""
        return ops.expand_dims(ops.transpose(x), -1)

    def sum_over_candidates(self, x: Tensor) -> Tensor:
        """To `(batch, width)`. XLA runs a product with ones faster than a sum over a first axis."""
        count, batch, width = ops.shape(x)
        total = ops.matmul(ops.ones((1, count), x.dtype), ops.reshape(x, (count, batch * width)))
        return ops.reshape(total, (batch, width))

    def weigh_width(self, x: Tensor, weights: Tensor) -> Tensor:
        """The sum by `weights (width, 1)`, as `(batch, count)`."""
        return ops.transpose(ops.squeeze(times_matrix(x, weights), -1))

    def weigh_all_but_width(self, x: Tensor, weights: Tensor) -> Tensor:
        """The sum by `weights (batch, count)`, as `(width, 1)`."""
        return ops.transpose(ops.matmul(ops.reshape(ops.transpose(weights), (1, -1)), as_matrix(x)))


class WidthFirst:
    """`(width, batch, count)`, with the methods of `WidthLast`."""

    def arrange(self, x: Tensor) -> Tensor:
        return ops.transpose(x, (2, 0, 1))

    def restore(self, x: Tensor) -> Tensor:
        return ops.transpose(x, (1, 2, 0))

    def for_each_candidate(self, x: Tensor) -> Tensor:
        return ops.expand_dims(ops.transpose(x), -1)

    def along_the_width(self, x: Tensor) -> Tensor:
        return x

    def sum_over_candidates(self, x: Tensor) -> Tensor:
        return ops.transpose(ops.sum(x, axis=-1))

    def weigh_width(self, x: Tensor, weights: Tensor) -> Tensor:
        width, batch, count = ops.shape(x)
        total = ops.matmul(ops.transpose(weights), ops.reshape(x, (width, batch * count)))
        return ops.reshape(total, (batch, count))

    def weigh_all_but_width(self, x: Tensor, weights: Tensor) -> Tensor:
        return ops.matmul(ops.reshape(x, (x.shape[0], -1)), ops.reshape(weights, (-1, 1)))


def layout_for(width: int) -> WidthFirst | WidthLast:
    return WidthFirst() if width < _SHORT_WIDTH else WidthLast()
