"""The fit of a design to time series, with AR(1) noise."""
