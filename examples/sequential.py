"""CausalDARNN where an LSTM would go: one table in, the next hour's temperature out."""

import keras

from keras_darnn import CausalDARNN, datasets

weather = datasets.load_weather()[["temp", "dewp", "humid", "wind_speed"]].ffill()
cut = len(weather) * 4 // 5
table = ((weather - weather[:cut].mean()) / weather[:cut].std()).to_numpy("float32")

keras.utils.set_random_seed(0)
model = keras.Sequential([keras.Input((12, 4)), CausalDARNN(32), keras.layers.Dense(1)])
model.compile(keras.optimizers.Adam(0.003), "mse")


def windows(rows, shuffle):
    """Twelve rows each, labelled with the temperature of the row after them."""
    return keras.utils.timeseries_dataset_from_array(rows[:-1], rows[12:, 0], 12, shuffle=shuffle)


model.fit(windows(table[:cut], shuffle=True), epochs=6, shuffle=False, verbose=2)
error = model.evaluate(windows(table[cut:], shuffle=False), verbose=0)
print(f"Test RMSE: {error**0.5 * weather['temp'][:cut].std():.2f} °F")
