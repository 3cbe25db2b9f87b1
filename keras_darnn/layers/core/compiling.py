"""Running a layer's equations under XLA on TensorFlow, whatever the model around the layer does.

XLA compiles a function again for each shape of its inputs, and one step of a recurrence is too
small to keep several cores busy. Both have one cure: the batch is cut into blocks of a fixed size,
which TensorFlow runs side by side. So one program serves every batch size, and every layer of the
same size and options in any model.

Only a process on the TensorFlow backend imports this module.
"""

import functools
from typing import Any

import tensorflow as tf

from keras_darnn.layers.core import blocks, on_tensorflow, recurrence
from keras_darnn.layers.core.blocks import specs_of, trace, with_batch_size
from keras_darnn.layers.core.recurrence import Equations, Outputs, Record
from keras_darnn.layers.core.tensors import Nest, Tensor, map_tensors

# Keras's default batch. It is the one block size outside training, so that a window gets the same
# digits in any batch.
SMALL_BLOCK = 32
# It trains about a tenth faster, given a batch with such a block for each of two cores.
LARGE_BLOCK = 64


def is_cpu_only() -> bool:
    return all(device.device_type == "CPU" for device in tf.config.get_visible_devices())


def is_possible() -> bool:
    """Whether XLA is there, and is not already compiling the model around the layer."""
    return tf.__internal__.get_enclosing_xla_context() is None and _xla_runs()


@functools.cache
def _xla_runs() -> bool:
    """Some builds of TensorFlow have no XLA, or none for their device."""
    with tf.init_scope():
        try:
            tf.function(tf.negative, jit_compile=True, autograph=False)(tf.zeros(()))
        except tf.errors.OpError:
            return False
    return True


def training_block_size(batch_size: int | None) -> int:
    return LARGE_BLOCK if (batch_size or 0) >= 2 * LARGE_BLOCK else SMALL_BLOCK


def train(equations: Equations, weights: Nest, inputs: Nest, masks: Nest, block_size: int) -> Nest:
    """Run `equations`, and keep what their gradient needs."""
    program = _program_for(equations, weights, inputs, masks, block_size)
    return on_tensorflow.run_passes(
        equations, program.forward, program.backward, weights, inputs, masks
    )


def infer(equations: Equations, weights: Nest, inputs: Nest, masks: Nest) -> Nest:
    """Run `equations` and keep nothing. Should a gradient be asked for, they are run again."""
    program = _program_for(equations, weights, inputs, masks, SMALL_BLOCK)

    def forward(weights: Nest, inputs: Nest, masks: Nest) -> tuple[Nest, None]:
        return program.outputs_only(weights, inputs, masks), None

    def backward(weights: Nest, inputs: Nest, masks: Nest, _: None, d_outputs: Nest) -> Nest:
        _, records = program.forward(weights, inputs, masks)
        return program.backward(weights, inputs, masks, records, d_outputs)

    return on_tensorflow.run_passes(equations, forward, backward, weights, inputs, masks)


class _Program:
    """The graphs of `equations` for one set of shapes. Each is traced when it is first needed."""

    def __init__(self, equations: Equations, specs: tuple[Nest, Nest, Nest], size: int) -> None:
        weights, inputs, masks = specs
        self.equations = equations
        self.block_size = size
        self.batch_specs = specs
        self.block_specs = (weights, *with_batch_size((inputs, masks), size))

    @functools.cached_property
    def outputs_only(self) -> Any:
        plain = functools.partial(self.equations, recur=recurrence.run)
        on_block = trace(plain, self.block_specs, jit_compile=True)

        def on_batch(weights: Nest, inputs: Nest, masks: Nest) -> Nest:
            cut = blocks.cut((inputs, masks), self.block_size)
            return blocks.join(blocks.run_each(functools.partial(on_block, weights), cut), inputs)

        return trace(on_batch, self.batch_specs)

    @functools.cached_property
    def forward_on_block(self) -> Any:
        return trace(functools.partial(_record, self.equations), self.block_specs, jit_compile=True)

    @functools.cached_property
    def forward(self) -> Any:
        on_block = self.forward_on_block

        def on_batch(weights: Nest, inputs: Nest, masks: Nest) -> tuple[Nest, Tensor]:
            def run(inputs: Nest, masks: Nest) -> tuple[Nest, Tensor]:
                outputs, records = on_block(weights, inputs, masks)
                return outputs, blocks.box(records)

            outputs, boxes = blocks.run_each(run, blocks.cut((inputs, masks), self.block_size))
            return blocks.join(outputs, inputs), boxes

        return trace(on_batch, self.batch_specs)

    @functools.cached_property
    def backward(self) -> Any:
        output_specs, record_specs = specs_of(self.forward_on_block.structured_outputs)
        specs = (*self.block_specs, record_specs, output_specs)
        on_block = trace(functools.partial(_replay, self.equations), specs, jit_compile=True)

        def on_batch(weights: Nest, inputs: Nest, masks: Nest, boxes: Tensor, d_y: Nest) -> Nest:
            def run(inputs: Nest, masks: Nest, d_y: Nest, box: Tensor) -> Nest:
                return on_block(weights, inputs, masks, blocks.unbox(box, record_specs), d_y)

            cut = blocks.cut((inputs, masks, d_y), self.block_size)
            d_weights, d_inputs = blocks.run_each(run, (*cut, boxes))
            total = map_tensors(lambda x: tf.reduce_sum(x, axis=0), d_weights)
            return total, blocks.join(d_inputs, inputs)

        boxes = tf.TensorSpec((None,), tf.variant)
        return trace(on_batch, (*self.batch_specs, boxes, with_batch_size(output_specs, None)))


# XLA keeps what it has compiled until the process ends, so forgetting a program would free nothing.
_shared_program = functools.cache(_Program)


def _program_for(
    equations: Equations, weights: Nest, inputs: Nest, masks: Nest, block_size: int
) -> _Program:
    specs = (specs_of(weights), *with_batch_size((inputs, masks), None))
    return _shared_program(equations, specs, block_size)


def _record(
    equations: Equations, weights: Nest, inputs: Nest, masks: Nest
) -> tuple[Nest, tuple[Record, ...]]:
    """The forward pass: the outputs, and the record of each recurrence on the way."""
    records = []

    def recur(*arguments: Any) -> Outputs:
        outputs, record = recurrence.forward(*arguments)
        records.append(record)
        return outputs

    outputs = equations(weights, inputs, masks, recur)
    return outputs, tuple(records)


def _replay(
    equations: Equations,
    weights: Nest,
    inputs: Nest,
    masks: Nest,
    records: tuple[Record, ...],
    d_outputs: Nest,
) -> Nest:
    """The backward pass: the gradients of `weights` and `inputs`.

    The little that lies around the recurrences is computed again, and differentiated by
    TensorFlow. The recurrences themselves are read from their records.
    """
    remaining = iter(records)

    def recur(*arguments: Any) -> Outputs:
        return on_tensorflow.from_record(next(remaining), *arguments)

    outputs = equations(weights, inputs, masks, recur)
    return on_tensorflow.automatic_gradient(outputs, (weights, inputs), d_outputs)
