"""A tiny panel with its network."""

import numpy as np
import pandas as pd

FRAME = pd.DataFrame({"a": [1, 2, 4], "b": [3, 5, 6], "c": [9, 8, 7]}, index=[2000, 2001, 2002])


EDGES = pd.DataFrame({"source": ["b", "c", "a"], "target": ["a", "a", "b"], "weight": [1, 3, 2]})


RAW = np.array([[0, 1, 3], [2, 0, 0], [0, 0, 0]])


def weights(panel, index=0):
    return panel.networks["network"].weights[index].toarray()
