"""Earlier cycles of a series as driving series."""

from collections.abc import Sequence
from typing import Any

import keras
from keras import ops

from keras_darnn._validation import check_size
from keras_darnn.layers.tensors import Tensor


@keras.saving.register_keras_serializable(package="keras_darnn")
class SeasonalLags(keras.layers.Layer):
    """Shortens a long history to a window, and adds what came next one season earlier.

    Each row gets the value of the row after it, `season` steps before. The last row thus holds the
    seasonal naive forecast, and a `DARNNLayer` can look far back at the cost of a short window.

    Args:
        seasons: Their lengths in steps, such as `[24, 168]`.
        window: The rows to keep.

    Input shape:
        `(batch, rows, columns)`, with at least `window + max(seasons) - 1` rows.

    Output shape:
        `(batch, window, columns * (1 + len(seasons)))`: the columns, then each season's.

    Example:
        >>> history = keras.ops.reshape(keras.ops.arange(6.0), (1, 6, 1))
        >>> keras.ops.convert_to_numpy(SeasonalLags([4], window=2)(history)).tolist()
        [[[4.0, 1.0], [5.0, 2.0]]]
    """

    def __init__(self, seasons: Sequence[int], window: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.seasons = tuple(check_size("seasons", season, minimum=2) for season in seasons)
        self.window = check_size("window", window)

    def call(self, history: Tensor) -> Tensor:
        needed = self.window + max(self.seasons, default=1) - 1
        if len(history.shape) != 3 or (history.shape[1] or needed) < needed:
            raise ValueError(
                f"SeasonalLags expects (batch, rows, columns) with at least {needed} rows. "
                f"Received shape {tuple(history.shape)}."
            )
        lagged = [history[:, 1 - season - self.window : 1 - season] for season in self.seasons]
        return ops.concatenate([history[:, -self.window :], *lagged], axis=-1)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"seasons": list(self.seasons), "window": self.window}
