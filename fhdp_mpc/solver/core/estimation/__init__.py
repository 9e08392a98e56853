"""One sigma-point Kalman filter of parameters and states, for `estimate=` and an `Observer`."""
