"""Input checks shared by the layers."""

from typing import Any

from keras_darnn.layers.loop import Shape


def is_pair(shapes: Any) -> bool:
    """Tell a list of input shapes from one shape."""
    return isinstance(shapes, list | tuple) and any(hasattr(s, "__len__") for s in shapes)


def check_sequence(owner: str, name: str, shape: Any, built: Shape = (None, None, None)) -> None:
    """Require `(batch, time, features)`, with the sizes in `built` where that has them."""
    if (
        isinstance(shape, dict)
        or is_pair(shape)
        or len(shape) != 3
        or not shape[2]
        or shape[1] == 0
    ):
        raise ValueError(
            f"{owner} expects {name} as one tensor shaped (batch, time, features), with at least "
            f"one time step and a known number of features. Received input shape {shape}."
        )
    if any(None not in (a, b) and a != b for a, b in zip(shape[1:], built[1:], strict=True)):
        raise ValueError(
            f"{owner} was built for {name} shaped {(None, *built[1:])}. "
            f"Received input shape {tuple(shape)}."
        )


def split_pair(owner: str, names: str, shapes: Any) -> tuple[Any, Any]:
    """Return the shapes of `[first, second]`, or of a lone input and `None`."""
    if not is_pair(shapes):
        return shapes, None
    if len(shapes) != 2:
        raise ValueError(
            f"{owner} expects {names}. Received {len(shapes)} inputs, shaped {list(shapes)}."
        )
    return shapes[0], shapes[1]


def unpack(inputs: Any) -> tuple[Any, Any]:
    """Return the two tensors or masks of a pair, or a lone one and `None`."""
    first, second = inputs if isinstance(inputs, list | tuple) else (inputs, None)
    return first, second
