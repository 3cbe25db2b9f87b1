"""Keeping tf.data's autotuner out of the datasets that Keras makes from arrays.

Keras discards an iterator after every epoch. About one time in three, TensorFlow (2.21 and 2.22)
then sleeps until that iterator's autotuner is next due, which can be as long as the epoch took.
"""

from typing import Any


class WithoutAutotuning:
    """A strategy as it was, except for the one call that Keras passes every dataset through."""

    def __init__(self, strategy: Any) -> None:
        self.strategy = strategy

    def __getattr__(self, name: str) -> Any:
        return getattr(self.strategy, name)

    def experimental_distribute_dataset(self, dataset: Any) -> Any:
        import tensorflow as tf

        options = tf.data.Options()
        options.autotune.enabled = False
        return self.strategy.experimental_distribute_dataset(dataset.with_options(options))


def is_pipeline(data: Any) -> bool:
    """Whether this is the user's own tf.data pipeline, which may well need its autotuner."""
    import tensorflow as tf

    return isinstance(data, tf.data.Dataset | tf.distribute.DistributedDataset)
