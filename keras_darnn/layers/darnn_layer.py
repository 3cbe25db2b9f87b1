"""Both stages as one layer."""

import numbers
from collections.abc import Sequence
from typing import Any

import keras
from keras import ops, tree

from keras_darnn._validation import check_size
from keras_darnn.layers.input_attention import InputAttention
from keras_darnn.layers.options import RecurrentLayer
from keras_darnn.layers.shapes import check_sequence, split_pair, unpack
from keras_darnn.layers.temporal_attention import TemporalAttention


@keras.saving.register_keras_serializable(package="keras_darnn")
class DARNNLayer(RecurrentLayer):
    """`InputAttention`, then `TemporalAttention`, then the inner projection of equation 22.

    The output is `W_y [d; c] + b_w`. A `Dense(1)` after it completes the paper's model.

    Args:
        encoder_units: Size `m` of the encoder's states.
        decoder_units: Size `p` of the decoder's states and of the output.
        target_columns: For a single input table, the positions of the columns that are the
            target's history. The others are the drivers, or the targets themselves if there are
            no others. With `None`, all are drivers and the decoder reads the context alone.
        return_attention: Whether to return both attention maps too.
        scoring: `"additive"` (the paper), `"concat"`, `"linear"` or `"none"`, for both stages.
        input_scoring: Overrides `scoring` in the encoder.
        temporal_scoring: Overrides `scoring` in the decoder.
        driver_bias: See `InputAttention`.
        rescale: See `InputAttention`.
        encoder_skip: Whether the projection also reads the last encoder state.
        **kwargs: Given to both stages: `dropout`, `recurrent_dropout`, `unroll`, `seed`,
            `unit_forget_bias`, and the initializers, regularizers and constraints.

    Input shape:
        `[drivers (batch, T, n), history (batch, S, targets)]`, or one table
        `(batch, T, columns)`. Each may have a mask.

    Output shape:
        `(batch, decoder_units)`; then input attention `(batch, T, n)` and temporal attention
        `(batch, S + 1, T)`.

    Example:
        >>> model = keras.Sequential(
        ...     [keras.Input((10, 6)), DARNNLayer(target_columns=[0]), keras.layers.Dense(1)]
        ... )
        >>> model.output_shape
        (None, 1)
    """

    def __init__(
        self,
        encoder_units: int = 64,
        decoder_units: int = 64,
        *,
        target_columns: Sequence[int] | None = None,
        return_attention: bool = False,
        scoring: str = "additive",
        input_scoring: str | None = None,
        temporal_scoring: str | None = None,
        driver_bias: bool = False,
        rescale: bool = False,
        encoder_skip: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(scoring=scoring, return_attention=return_attention, **kwargs)
        self.encoder_units = check_size("encoder_units", encoder_units)
        self.decoder_units = check_size("decoder_units", decoder_units)
        self.target_columns = _check_positions(target_columns)
        self.input_scoring = input_scoring
        self.temporal_scoring = temporal_scoring
        self.encoder_skip = encoder_skip

        self.encoder = InputAttention(
            self.encoder_units,
            scoring=scoring if input_scoring is None else input_scoring,
            driver_bias=driver_bias,
            rescale=rescale,
            **self._stage_options("encoder", seed_offset=0),
        )
        self.decoder = TemporalAttention(
            self.decoder_units,
            scoring=scoring if temporal_scoring is None else temporal_scoring,
            **self._stage_options("decoder", seed_offset=1),
        )
        self.projection = keras.layers.Dense(
            self.decoder_units,
            **self.weight_options("kernel", "bias"),
            dtype=self.dtype_policy,
            name="projection",
        )

    def _stage_options(self, name: str, seed_offset: int) -> dict[str, Any]:
        return self.weight_options("kernel", "recurrent", "bias") | {
            "return_attention": True,
            "dropout": self.dropout,
            "recurrent_dropout": self.recurrent_dropout,
            "unroll": self.unroll,
            "seed": None if self.seed is None else self.seed + seed_offset,
            "unit_forget_bias": self.unit_forget_bias,
            "dtype": self.dtype_policy,
            "name": name,
        }

    def build(self, input_shape: Any) -> None:
        drivers, decoder_inputs = self._stage_shapes(input_shape)
        self.encoder.build(drivers)
        self.decoder.build(decoder_inputs)
        width = self.decoder_units + self.encoder_units * (2 if self.encoder_skip else 1)
        self.projection.build((None, width))

    def call(self, inputs: Any, mask: Any = None, training: bool = False) -> Any:
        self._stage_shapes(tree.map_structure(lambda x: tuple(x.shape), inputs))
        (drivers, history), (drivers_mask, history_mask) = unpack(inputs), unpack(mask)
        if self.target_columns is not None:
            columns = self._split_columns(drivers.shape[2])
            drivers, history = (ops.take(drivers, part, axis=2) for part in columns)
            history_mask = drivers_mask

        states, alpha = self.encoder(drivers, mask=drivers_mask, training=training)
        if history is None:
            summary, beta = self.decoder(states, mask=drivers_mask, training=training)
        else:
            masks = [drivers_mask, history_mask]
            summary, beta = self.decoder([states, history], mask=masks, training=training)
        if self.encoder_skip:
            summary = ops.concatenate([summary, states[:, -1]], axis=-1)
        output = self.projection(summary)  # (22), but for v_y and b_v
        return (output, alpha, beta) if self.return_attention else output

    def _split_columns(self, count: int) -> tuple[list[int], list[int]]:
        """Return the positions of a table's drivers and of its targets."""
        wanted = list(self.target_columns or ())
        targets = [column % count for column in wanted if -count <= column < count]
        if len(set(targets)) != len(wanted):
            raise ValueError(
                f"`target_columns` must be distinct positions in a table of {count} columns. "
                f"Received: {wanted}"
            )
        return [column for column in range(count) if column not in targets] or targets, targets

    def _stage_shapes(self, input_shape: Any) -> tuple[Any, Any]:
        """Check the input, and return the shapes that the encoder and the decoder receive."""
        drivers, history = split_pair("DARNNLayer", "[drivers, history], or one table", input_shape)
        check_sequence("DARNNLayer", "drivers" if history else "the table", drivers)
        batch, window, count = drivers
        if self.target_columns is not None:
            if history is not None:
                raise ValueError(
                    "With `target_columns`, DARNNLayer expects one table. "
                    f"Received two inputs, shaped {list(input_shape)}."
                )
            drivers, history = ((batch, window, len(part)) for part in self._split_columns(count))
        states = (batch, window, self.encoder_units)
        return tuple(drivers), states if history is None else [states, tuple(history)]

    def compute_output_shape(self, input_shape: Any) -> Any:
        drivers, decoder_inputs = self._stage_shapes(input_shape)
        output = (drivers[0], self.decoder_units)
        _, beta = self.decoder.compute_output_shape(decoder_inputs)
        return (output, drivers, beta) if self.return_attention else output

    def compute_mask(self, inputs: Any, mask: Any = None) -> Any:
        return (None, None, None) if self.return_attention else None

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {
            "encoder_units": self.encoder_units,
            "decoder_units": self.decoder_units,
            "target_columns": self.target_columns and list(self.target_columns),
            "input_scoring": self.input_scoring,
            "temporal_scoring": self.temporal_scoring,
            "driver_bias": self.encoder.driver_bias,
            "rescale": self.encoder.rescale,
            "encoder_skip": self.encoder_skip,
        }


def _check_positions(columns: Any) -> tuple[int, ...] | None:
    if columns is None:
        return None
    positions = list(columns) if hasattr(columns, "__iter__") else []
    if not positions or not all(isinstance(column, numbers.Integral) for column in positions):
        raise ValueError(
            "`target_columns` must be a list of column positions, such as [0]. "
            f"Received: {columns!r}"
        )
    return tuple(int(column) for column in positions)
