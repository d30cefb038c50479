"""The one online loop, with its roster, recorder, forecasts and smoothing."""
