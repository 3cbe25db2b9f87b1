"""Saving what users may change in a sublayer after it is made: freezing, quantization and LoRA.

A layer's config holds its own arguments alone, so Keras would bring its sublayers back as new.
A layer that wants them kept returns them from a method `parts`. As a property, that would
change where Keras files their weights.
"""

from typing import Any

import keras


def describe_parts(layer: keras.Layer) -> dict[str, Any]:
    """By name, how each part differs from one that `layer` would make anew."""
    described = {}
    for part in _parts_of(layer):
        changes: dict[str, Any] = {}
        if part.trainable != layer.trainable:
            changes["trainable"] = part.trainable
        if part.quantization_mode is not None:
            changes["quantization_mode"] = part.quantization_mode
            config = getattr(part, "quantization_config", None)  # Keras 3.10 has none.
            changes["quantization"] = keras.saving.serialize_keras_object(config)
        if getattr(part, "lora_enabled", False):
            changes["lora"] = [part.lora_rank, part.lora_alpha]
        if inner := describe_parts(part):
            changes["parts"] = inner
        if changes:
            described[part.name] = changes
    return described


def restore_parts(layer: keras.Layer, described: dict[str, Any]) -> None:
    """Make the changes that `describe_parts` found, in a layer that is built."""
    for part in _parts_of(layer):
        changes = described.get(part.name, {})
        if "quantization_mode" in changes and part.quantization_mode is None:
            config = keras.saving.deserialize_keras_object(changes["quantization"])
            options = {} if config is None else {"config": config}
            part.quantize(changes["quantization_mode"], **options)
        if "lora" in changes and not part.lora_enabled:
            part.enable_lora(*changes["lora"])
        if "trainable" in changes:
            part.trainable = changes["trainable"]
        restore_parts(part, changes.get("parts", {}))


def _parts_of(layer: keras.Layer) -> list[keras.Layer]:
    return layer.parts() if hasattr(layer, "parts") else []
