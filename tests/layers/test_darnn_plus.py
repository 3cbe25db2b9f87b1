import keras
import numpy as np
import pytest
import reference
from support import BATCH, M, N, S, T, assert_close, built, enlarge, normal, sample

from keras_darnn import DARNNPlus


def expected(layer, drivers, history):
    """The docstring's formula, on the paper's stages with a tenth of the input scores."""
    v = layer.encoder.v.numpy()
    layer.encoder.v.assign(v / 10)
    gates, W, b = map(reference.array, (layer.gates, *layer.projection.weights))
    results = []
    for i, x in enumerate(drivers):
        y = None if history is None else history[i]
        states, alpha = reference.encode(layer.encoder, x)
        decoded, beta = reference.decode(layer.decoder, states, y)
        h, flat = states[-1], [] if y is None else y.ravel()
        output = np.r_[gates * decoded, h, flat] @ W + b
        if y is not None:
            output += (h @ reference.array(layer.A)) * (flat @ reference.array(layer.B))
        results.append((output, alpha, beta))
    layer.encoder.v.assign(v)
    return [np.array(part) for part in zip(*results, strict=True)]


@pytest.mark.parametrize("targets", [[2, 0], None])
def test_one_table(targets):
    table = sample()[0]
    layer = built(DARNNPlus(M, target_columns=targets, return_attention=True), table)
    assert_close(layer(table), expected(layer, table, targets and table[..., targets]))
    assert layer.compute_output_shape(table.shape) == tuple(x.shape for x in layer(table))


def test_drivers_and_history():
    layer = built(DARNNPlus(M, return_attention=True), sample())
    assert_close(layer(sample()), expected(layer, *sample()))


def test_its_encoder_gives_the_attention_that_it_uses(tmp_path):
    x, table = sample()[0], keras.Input((T, N))
    layer = built(DARNNPlus(M, target_columns=[0], return_attention=True), x)
    keras.Model(table, layer.encoder(table)[1]).save(tmp_path / "encoder.keras")
    assert_close(keras.saving.load_model(tmp_path / "encoder.keras")(x), layer(x)[1], 1e-6)


def test_the_decoder_starts_shut():
    layer, table = DARNNPlus(M, target_columns=[0]), sample()[0]
    before = layer(table)
    enlarge(layer.decoder)
    assert_close(layer(table), before, 0)


def test_padded_values_have_no_effect():
    table = sample()[0]
    layer = built(DARNNPlus(M, target_columns=[0]), table)
    real = np.arange(T) >= np.array([[0], [2], [T]])
    first, second = (
        layer(np.where(real[..., None], table, value), mask=keras.ops.convert_to_tensor(real))
        for value in (99, np.nan)
    )
    assert_close(first, second, 0)


@pytest.mark.parametrize("dtype", ["float32", "mixed_bfloat16"])
def test_it_saves_in_a_host(dtype, tmp_path):
    options = {"target_columns": [-1], "dropout": 0.1, "kernel_regularizer": "l2", "dtype": dtype}
    model = enlarge(keras.Sequential([keras.Input((T, N)), DARNNPlus(M, **options)]))
    model.layers[0].decoder.trainable = False
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    assert_close(loaded(sample()[0]), model(sample()[0]), 0)
    assert loaded.layers[0].get_config() == model.layers[0].get_config()
    assert len(loaded.trainable_weights) == len(model.trainable_weights) < len(model.weights)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"sets \['rescale'\] itself"):
        DARNNPlus(rescale=False)
    with pytest.raises(ValueError, match="DARNNPlus needs its input attention"):
        DARNNPlus(scoring="none")
    with pytest.raises(ValueError, match="`units`"):
        DARNNPlus(0)
    with pytest.raises(ValueError, match="fixed number of time steps in the history"):
        DARNNPlus(M)([keras.Input((T, N)), keras.Input((None, 1))])
    with pytest.raises(ValueError, match="built for history shaped"):
        built(DARNNPlus(M), sample())([sample()[0], normal(BATCH, S + 1, 2)])


@pytest.mark.slow
def test_it_finds_three_drivers_among_twenty():
    x = normal(5000, 10, 21)
    y = np.tanh(2 * x[:, -1, 3]) * x[:, -2, 11] + x[:, -3, 7]
    keras.utils.set_random_seed(0)
    layer = DARNNPlus(32, target_columns=[0])
    model = keras.Sequential([keras.Input((10, 21)), layer, keras.layers.Dense(1)])
    model.compile("adam", "mse")
    model.fit(x[:4000], y[:4000], batch_size=50, epochs=25, verbose=0)
    # Without the product of two drivers, the error would be 0.8.
    assert model.evaluate(x[4000:], y[4000:], batch_size=50, verbose=0) ** 0.5 < 0.3
    assert set(np.argsort(layer.encoder.bias.numpy())[-3:]) == {3, 7, 11}
