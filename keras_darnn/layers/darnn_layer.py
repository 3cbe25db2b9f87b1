"""Both stages as one layer."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import keras
import numpy as np
from keras import ops

from keras_darnn._validation import check_choice, check_size
from keras_darnn.layers import compat
from keras_darnn.layers.base import SCORINGS, RecurrentLayer, describe_parts, restore_parts
from keras_darnn.layers.input_attention import InputAttention
from keras_darnn.layers.temporal_attention import TemporalAttention
from keras_darnn.layers.tensors import (
    Shape,
    Tensor,
    check_fixed_length,
    check_initial_state,
    check_mask,
    check_one_batch,
    check_sequence,
    shapes_of,
    split_pair,
    unpack,
    with_known_length,
)

_DEFAULT_UNITS = 64


class Columns(NamedTuple):
    """Positions in a table."""

    drivers: tuple[int, ...]
    targets: tuple[int, ...]


@keras.saving.register_keras_serializable(package="keras_darnn")
class DARNNLayer(RecurrentLayer):
    """`InputAttention`, then `TemporalAttention`, then the inner projection of equation 22.

    The output is `W_y [d; c] + b_w`. A `Dense(1)` after it completes the paper's model.
    In place of an LSTM, use `CausalDARNN`.

    Args:
        encoder_units: Size `m` of the encoder's states: 64, or that of its `cell`.
        decoder_units: Size `p` of the decoder's states and of the output, likewise.
        cell: Recurrent cells to step in place of the LSTM cells: a pair for the encoder and the
            decoder, or one for the encoder, of which the decoder gets an untrained copy.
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
        **kwargs: Given to both stages, such as `activation`, `dropout`, `unroll` or `seed`.

    Attributes:
        encoder: The `InputAttention`. Before the layer is built, you can replace it by a subclass's
            instance with `return_attention=True`.
        decoder: The `TemporalAttention`, likewise.
        projection: The `Dense` layer of equation 22.

    Call arguments:
        inputs: `[drivers (batch, T, n), history (batch, S, targets)]`, or one table
            `(batch, T, columns)`.
        mask: One for each input, false where a step is padding.
        training: Whether dropout applies.
        initial_state: The encoder's first `[h, s]`, each `(batch, encoder_units)`.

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

    encoder_class = InputAttention

    def __init__(
        self,
        encoder_units: int | None = None,
        decoder_units: int | None = None,
        *,
        cell: Any = None,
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
        if "units" in kwargs:
            raise ValueError(
                f"{type(self).__name__} has two sizes. In place of `units={kwargs['units']!r}`, "
                f"write `encoder_units={kwargs['units']!r}, decoder_units={kwargs['units']!r}`."
            )
        changed_parts = kwargs.pop("parts", {})  # from `get_config`
        super().__init__(scoring=scoring, return_attention=return_attention, **kwargs)
        self._changed_parts = changed_parts
        self._first_input_shape: Shape = (None, None, None)  # until it is built
        self.target_columns = _check_positions(target_columns)
        self.input_scoring = check_choice("input_scoring", input_scoring, (None, *SCORINGS))
        self.temporal_scoring = check_choice(
            "temporal_scoring", temporal_scoring, (None, *SCORINGS)
        )
        self.encoder_skip = encoder_skip
        self._was_given_cells = cell is not None

        encoder_cell, decoder_cell = self._cells(cell, encoder_units, decoder_units)
        self.encoder = self.encoder_class(
            scoring=input_scoring or scoring,
            driver_bias=driver_bias,
            rescale=rescale,
            **self._stage_options("encoder", encoder_units, encoder_cell, seed_offset=0),
        )
        self.decoder = TemporalAttention(
            scoring=temporal_scoring or scoring,
            **self._stage_options("decoder", decoder_units, decoder_cell, seed_offset=1),
        )
        self.encoder_units, self.decoder_units = self.encoder.units, self.decoder.units
        self.projection = keras.layers.Dense(
            self.decoder_units,
            **self.weight_options("kernel", "bias"),
            **self.sublayer_options("projection"),
        )

    def _cells(self, cell: Any, encoder_units: Any, decoder_units: Any) -> tuple[Any, Any]:
        """Return the encoder's cell and the decoder's, from the argument `cell`."""
        if cell is None:
            return None, None
        first, second = cell if isinstance(cell, list | tuple) and len(cell) == 2 else (cell, None)
        first = self.check_cell(first, encoder_units)
        if second is None:
            second = type(first).from_config(first.get_config())
        if second is first:
            raise ValueError(
                f"{type(self).__name__}'s stages read different inputs, so they cannot share one "
                "cell. Pass two cells, or pass it once to have it copied."
            )
        return first, self.check_cell(second, decoder_units)

    def _stage_options(self, name: str, units: Any, cell: Any, seed_offset: int) -> dict[str, Any]:
        if cell is None:
            units = _DEFAULT_UNITS if units is None else check_size(f"{name}_units", units)
        return {
            **self.cell_options(),
            **self.sublayer_options(name),
            "units": units,
            "cell": cell,
            "return_attention": True,
            "dropout": self.dropout,
            "recurrent_dropout": self.recurrent_dropout,
            "unroll": self.unroll,
            "seed": None if self.seed is None else self.seed + seed_offset,
        }

    def build(self, input_shape: Any) -> None:
        drivers, decoder_inputs = self._stage_shapes(input_shape)
        first_input = input_shape if self.target_columns is not None else drivers
        check_fixed_length(type(self).__name__, first_input)
        self._first_input_shape = tuple(first_input)
        self.encoder.build(drivers)
        self.decoder.build(decoder_inputs)
        width = self.decoder.units + self.encoder.units * (2 if self.encoder_skip else 1)
        self.build_output(width, decoder_inputs[1] if isinstance(decoder_inputs, list) else None)
        restore_parts(self, self._changed_parts)

    def call(
        self,
        inputs: Any,
        mask: Any = None,
        training: bool = False,
        *,
        initial_state: Sequence[Tensor] | None = None,
        inputs_mask: Any = None,
    ) -> Any:
        # Beside an `initial_state`, Keras hands the inputs' own masks over as `inputs_mask`.
        masks = inputs_mask if mask is None else mask
        (drivers, history), (mask, history_mask) = self._prepare(inputs, masks, initial_state)

        start = {} if initial_state is None else {"initial_state": initial_state}
        h, *_, alpha = self.encoder(drivers, mask=mask, training=training, **start)
        if history is None:
            summary, beta = self.decoder(h, mask=mask, training=training)
        else:
            summary, beta = self.decoder([h, history], mask=[mask, history_mask], training=training)
        output = self.project(summary, h[:, -1], history, history_mask)
        return (output, alpha, beta) if self.return_attention else output

    # `DARNNPlus` overrides the next three methods.

    def build_output(self, summary_width: int, history_shape: Any) -> None:
        self.projection.build((None, summary_width))

    def project(self, summary: Tensor, h_T: Tensor, history: Tensor | None, mask: Any) -> Tensor:
        """From the decoder's `[d; c]` to the output. `mask` is that of `history`."""
        if self.encoder_skip:
            summary = ops.concatenate([summary, h_T], axis=-1)
        return self.projection(summary)  # (22), but for v_y and b_v

    def split_columns(self, count: int) -> Columns:
        wanted = list(self.target_columns or ())
        targets = [column % count for column in wanted if -count <= column < count]
        if len(set(targets)) != len(wanted):
            raise ValueError(
                f"`target_columns` must be distinct positions in a table of {count} columns. "
                f"Received: {wanted}"
            )
        drivers = [column for column in range(count) if column not in targets]
        return Columns(tuple(drivers or targets), tuple(targets))

    def _prepare(self, inputs: Any, masks: Any, initial_state: Any) -> tuple[Any, Any]:
        """Return the drivers and the history, and their masks.

        The stages would find the same mistakes, but would report them under their own names.
        """
        owner = type(self).__name__
        self._stage_shapes(shapes_of(inputs))
        check_initial_state(owner, initial_state, self.encoder.state_sizes)
        check_one_batch(owner, [inputs, initial_state])
        (first, history), (mask, history_mask) = unpack(inputs), unpack(masks)
        first = with_known_length(first, self._first_input_shape[1])
        mask = check_mask(owner, mask, first)
        if self.target_columns is None:
            return (first, history), (mask, check_mask(owner, history_mask, history))
        columns = self.split_columns(first.shape[2])
        return [take_columns(first, positions) for positions in columns], (mask, mask)

    def _stage_shapes(self, input_shape: Any) -> tuple[Any, Any]:
        """Check the input, and return the shapes that the encoder and the decoder receive."""
        owner = type(self).__name__
        drivers, history = split_pair(owner, "[drivers, history], or one table", input_shape)
        check_sequence(
            owner, "drivers" if history else "the table", drivers, self._first_input_shape
        )
        batch, window, count = drivers
        if self.target_columns is not None:
            if history is not None:
                raise ValueError(
                    f"With `target_columns`, {owner} expects one table. "
                    f"Received two inputs, shaped {list(input_shape)}."
                )
            driver_columns, target_columns = self.split_columns(count)
            drivers = (batch, window, len(driver_columns))
            history = (batch, window, len(target_columns))
        states = (batch, window, self.encoder.units)
        decoder_inputs = states if history is None else [states, tuple(history)]
        self.decoder.check_shapes(decoder_inputs, owner)
        return tuple(drivers), decoder_inputs

    def compute_output_shape(self, input_shape: Any) -> Any:
        drivers, decoder_inputs = self._stage_shapes(input_shape)
        output = (drivers[0], self.decoder_units)
        _, beta = self.decoder.compute_output_shape(decoder_inputs)
        return (output, drivers, beta) if self.return_attention else output

    def compute_mask(self, inputs: Any, mask: Any = None) -> Any:
        return (None, None, None) if self.return_attention else None

    def parts(self) -> list[keras.Layer]:
        return [self.encoder, self.decoder, self.projection]

    def build_from_config(self, config: dict[str, Any]) -> None:
        super().build_from_config(config)
        compat.restore_parts_of_build_config(self, config)

    def get_config(self) -> dict[str, Any]:
        cells = [stage.get_config()["cell"] for stage in (self.encoder, self.decoder)]
        return super().get_config() | {
            "cell": cells if self._was_given_cells else None,
            "parts": describe_parts(self) if self.built else self._changed_parts,
            "encoder_units": self.encoder_units,
            "decoder_units": self.decoder_units,
            "target_columns": None if self.target_columns is None else list(self.target_columns),
            "input_scoring": self.input_scoring,
            "temporal_scoring": self.temporal_scoring,
            "driver_bias": self.encoder.driver_bias,
            "rescale": self.encoder.rescale,
            "encoder_skip": self.encoder_skip,
        }


def take_columns(table: Tensor, positions: Sequence[int]) -> Tensor:
    """Select columns by slicing runs of neighbours, which is several times faster than a gather."""
    runs = np.split(np.array(positions), np.flatnonzero(np.diff(positions) != 1) + 1)
    return ops.concatenate([table[:, :, int(run[0]) : int(run[-1]) + 1] for run in runs], axis=2)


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
