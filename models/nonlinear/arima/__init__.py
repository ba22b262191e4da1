"""`NetworkARIMA`: constant coefficients on own and neighbouring lags and past errors."""
