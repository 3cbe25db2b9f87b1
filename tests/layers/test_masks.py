import keras
import numpy as np
import pytest
from support import BATCH, M, N, P, S, T, assert_close, built, enlarge, normal, sample

from keras_darnn import DARNNLayer, InputAttention, TemporalAttention

# Padded at the end, at the start, and wholly.
REAL = np.array([[1, 1, 1, 1, 0, 0], [0, 0, 1, 1, 1, 1], [0, 0, 0, 0, 0, 0]], bool)
REAL_HISTORY = np.arange(S) < np.array([[5], [8], [0]])


def pad(x, real, value):
    return np.where(real[..., None], x, value).astype("float32")


@pytest.mark.parametrize("scoring", ["additive", "concat", "linear", "none"])
def test_padded_values_have_no_effect_and_get_no_attention(scoring):
    drivers, history = sample()
    layer = built(DARNNLayer(M, P, scoring=scoring, return_attention=True), sample())
    masks = [keras.ops.convert_to_tensor(mask) for mask in (REAL, REAL_HISTORY)]
    first, second = (
        layer([pad(drivers, REAL, value), pad(history, REAL_HISTORY, value)], mask=masks)
        for value in (99, np.nan)
    )
    assert_close(first, second, 0)
    beta = np.array(first[2])
    assert not beta.transpose(0, 2, 1)[~REAL].any()
    assert_close(beta[:2, -1].sum(axis=-1), np.ones(2))


@pytest.mark.parametrize("scoring", ["additive", "none"])
@pytest.mark.parametrize("with_history", [True, False])
def test_decoder_on_padded_input_equals_it_on_the_real_part(scoring, with_history):
    states, history = normal(BATCH, T, M), normal(BATCH, S, 1)
    masks = [keras.ops.convert_to_tensor(mask) for mask in (REAL, REAL_HISTORY)]
    pick = (lambda pair: pair) if with_history else (lambda pair: pair[0])
    layer = built(TemporalAttention(P, scoring=scoring), pick([states, history]))
    padded = layer(pick([states, history]), mask=pick(masks))
    for row in (0, 1):
        real = [states[[row]][:, REAL[row]], history[[row]][:, REAL_HISTORY[row]]]
        assert_close(padded[row], layer(pick(real))[0])


def test_encoder_holds_its_state_over_padding():
    x = sample()[0]
    states = np.array(built(InputAttention(M), x)(x, mask=keras.ops.convert_to_tensor(REAL)))
    assert_close(states[0, -1], states[0, 3], 0)
    assert not states[1, :2].any() and states[1, 2].any()


@pytest.mark.parametrize(
    "layers",
    [
        lambda: [DARNNLayer(M, P, target_columns=[0])],
        lambda: [InputAttention(M), TemporalAttention(P)],
    ],
)
def test_a_masking_layer_reaches_both_stages(layers):
    def outputs(value):
        model = keras.Sequential([keras.Input((T, N)), keras.layers.Masking(value), *layers()])
        return enlarge(model)(pad(sample()[0], REAL, value))

    unmasked = enlarge(keras.Sequential([keras.Input((T, N)), *layers()]))(
        pad(sample()[0], REAL, 0)
    )
    assert_close(outputs(-7.0), outputs(0.0), 0)
    assert np.abs(outputs(0.0) - unmasked).max(axis=1).min() > 1e-3
