"""From a DataFrame to forecasts."""
