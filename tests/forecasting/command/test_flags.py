from keras_darnn import Forecaster, read_table
from keras_darnn.forecasting.command import FORECASTER, READING


def test_flags_carry_the_librarys_names():
    arguments = set(Forecaster("y").get_config()) - {"layer_options", *read_table.__kwdefaults__}
    assert {flag.name for flag in FORECASTER} == arguments
    assert {flag.name for flag in READING} == set(read_table.__kwdefaults__)
