"""The `keras-darnn` command. `main` and `flags` import no Keras, so that `--help` is quick."""
