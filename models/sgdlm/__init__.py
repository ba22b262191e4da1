"""The simultaneous graphical dynamic linear model: its options, set-up, filter and results."""
