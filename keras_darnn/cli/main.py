"""`main(argv)` runs the command from Python. Its flags are in `keras_darnn_command.py`."""

from keras_darnn_command import main

__all__ = ["main"]
