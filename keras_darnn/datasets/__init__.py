"""Real data to try the package on.

`SML2010_TARGET` and `SML2010_DRIVERS` name the columns of SML2010 that the paper uses.
"""

from keras_darnn.datasets.sml2010 import SML2010_DRIVERS, SML2010_TARGET, load_sml2010
from keras_darnn.datasets.weather import load_weather

__all__ = ["SML2010_DRIVERS", "SML2010_TARGET", "load_sml2010", "load_weather"]
