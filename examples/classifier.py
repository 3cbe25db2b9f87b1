"""A functional model with Conv1D in front and a softmax head: will the next hour be colder?"""

import keras
import numpy as np

from keras_darnn import DARNNLayer, datasets, make_windows

weather = datasets.load_weather()[["temp", "dewp", "humid", "wind_speed"]].ffill().diff().dropna()
changes = weather / weather[:6000].std()
x, next_change = make_windows(changes.drop(columns="temp"), changes["temp"], 24, history_steps=24)
labels = np.sign(next_change[:, 0]).astype(int) + 1  # colder, the same, warmer

keras.utils.set_random_seed(0)
drivers, history = keras.Input((24, 3)), keras.Input((24, 1))
features = keras.layers.Conv1D(8, 3, padding="causal", activation="relu")(drivers)
summary = DARNNLayer(16, 16, dropout=0.1)([features, history])
model = keras.Model([drivers, history], keras.layers.Dense(3, activation="softmax")(summary))
model.compile(keras.optimizers.Adam(0.01), "sparse_categorical_crossentropy", metrics=["accuracy"])

run = model.fit(x, labels, batch_size=128, epochs=3, validation_split=0.2, verbose=2)
commonest = np.bincount(labels[-len(labels) // 5 :]).max() / (len(labels) // 5)
print(f"Accuracy: {run.history['val_accuracy'][-1]:.3f} (the commonest class: {commonest:.3f})")
