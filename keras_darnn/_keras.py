"""Importing this checks that Keras 3 and a backend are there."""

try:
    import keras
except ModuleNotFoundError as error:
    if error.name != "tensorflow":
        raise
    raise ImportError(
        "Keras found no TensorFlow. Run `pip install tensorflow`, or set KERAS_BACKEND=jax."
    ) from None

if int(keras.__version__.split(".")[0]) < 3:
    raise ImportError(
        f"keras_darnn needs Keras 3, and found Keras {keras.__version__}. "
        "Run: pip install --upgrade keras tensorflow"
    )
