"""What the `keras-darnn` command does once `keras_darnn_command.py` has parsed its flags."""
