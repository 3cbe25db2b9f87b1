"""The paper's equations in NumPy, one sample and one candidate at a time."""

import numpy as np


def sigmoid(x):
    return 1 / (1 + np.exp(-x))


def softmax(scores):
    weights = np.exp(np.array(scores) - max(scores))
    return weights / weights.sum()


def array(variable):
    return np.array(variable.numpy(), "float64")


def lstm(cell, x, h, s):
    z = x @ array(cell.kernel) + h @ array(cell.recurrent_kernel) + array(cell.bias)
    input_gate, forget_gate, candidate, output_gate = np.split(z, 4)
    s = sigmoid(forget_gate) * s + sigmoid(input_gate) * np.tanh(candidate)
    return sigmoid(output_gate) * np.tanh(s), s


def score(stage, state, candidate):
    v = array(stage.v)[:, 0]
    # The ports' terms for the state, which the layers leave out as having no effect.
    of_state = 3 * np.tanh(state).sum()
    if stage.scoring == "linear":
        return of_state + v @ candidate
    if stage.scoring == "concat":
        return of_state + v @ np.tanh(array(stage.U).T @ candidate)
    return v @ np.tanh(array(stage.W).T @ state + array(stage.U).T @ candidate)


def encode(stage, x, h=None, s=None):
    window, n = x.shape
    if h is None:
        h = s = np.zeros(stage.units)
    bias = 10 * array(stage.bias) if stage.driver_bias else np.zeros(n)
    states, alphas = [], []
    for t in range(window):
        alpha = np.ones(n)
        if stage.scoring != "none":
            alpha = softmax([score(stage, np.r_[h, s], x[:, k]) + bias[k] for k in range(n)])
        h, s = lstm(stage.cell, alpha * x[t] * (np.sqrt(n) if stage.rescale else 1), h, s)
        states.append(h)
        alphas.append(alpha)
    return np.array(states), np.array(alphas)


def decode(stage, states, history, d=None, s=None):
    if d is None:
        d = s = np.zeros(stage.units)
    betas = []

    def attend():
        beta = np.eye(len(states))[-1]
        if stage.scoring != "none":
            beta = softmax([score(stage, np.r_[d, s], h) for h in states])
        betas.append(beta)
        return sum(weight * h for weight, h in zip(beta, states, strict=True))

    for y in np.zeros((len(states) - 1, 0)) if history is None else history:
        d, s = lstm(
            stage.cell, np.r_[y, attend()] @ array(stage.w_tilde) + array(stage.b_tilde), d, s
        )
    return np.r_[d, attend()], np.array(betas)


def darnn_layer(layer, drivers, history=None):
    """Return the output and both attention maps for a batch."""
    results = []
    for i, x in enumerate(drivers):
        states, alpha = encode(layer.encoder, x)
        summary, beta = decode(layer.decoder, states, None if history is None else history[i])
        if layer.encoder_skip:
            summary = np.r_[summary, states[-1]]
        results.append(
            (summary @ array(layer.projection.kernel) + array(layer.projection.bias), alpha, beta)
        )
    return [np.array(part) for part in zip(*results, strict=True)]


def causal(cell, x):
    """The outputs and both maps of `CausalDARNN`, with each sum over the rows written out."""
    W, U, b, g, S, V, P, r = (array(getattr(cell, name)) for name in "WUbgSVPr")
    (length, n), k = x.shape, len(V) - x.shape[1]
    Q = array(cell.Q) if 0 < k < n else np.eye(n, k)
    prior = 0.5 / n + 0.5 * softmax(6 * np.tanh(b.sum(axis=0) / 6))
    weights = n ** sigmoid(g.sum() - 3) * prior
    h, s, q = np.zeros(cell.units), np.zeros(len(P)), np.zeros(k)
    gates, values, outputs, alphas, betas = [], [], [], [], np.zeros((length, length))
    for t in range(length):
        seen, row = ~np.isnan(x[t]), np.nan_to_num(x[t])
        alpha = seen * prior * np.exp(0.3 * np.tanh(h @ W + U[0] * row))
        alpha /= alpha.sum() or 1
        held = q * (Q[~seen] ** 2).sum(axis=0) / (Q**2).sum(axis=0)
        before, q = q, (weights * row) @ Q + held
        weighted = weights[seen].sum() * alpha * row + (held if k == n else 0)
        z = np.concatenate([weighted, 3 * (q - before) * (t > 0)])
        e, s = lstm(cell.cell or cell, z, h if cell.cell else 0.3 * h, s)
        gates.append(sigmoid(3 * e @ S + r))
        values.append(np.clip(2 * e @ P + z @ V, -1, 1))
        beta = np.array(
            [gates[i] * np.prod(1 - np.array(gates[i + 1 :]), axis=0) for i in range(t + 1)]
        )
        h = (beta * values).sum(axis=0)
        outputs.append(h)
        alphas.append(alpha)
        betas[t, : t + 1] = beta.sum(axis=1) / beta.sum()
    return np.array(outputs), np.array(alphas), betas
