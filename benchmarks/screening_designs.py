"""Blemishes to plant in a panel, and clean panels in which the screening should find none."""

import numpy as np
import pandas as pd


def _observed_series(frame, rng, count=1):
    """Some that are nearly complete, and not mostly zero."""
    usable = frame.columns[(frame.notna().mean() > 0.8) & ((frame != 0).mean() > 0.5)]
    return rng.choice(usable, count, replace=False)


def _scaled_value(frame, rng, factor):
    """Of a value that is at least typical for its series, since ten times a zero is no blemish."""
    (node,) = _observed_series(frame, rng)
    sizes = frame[node].abs()
    frame.loc[rng.choice(frame.index[sizes >= sizes.median()]), node] *= factor
    return frame


def _code(frame, rng):
    code = rng.choice([-99.99, -999, -9999])
    for node in _observed_series(frame, rng, 2):
        frame.loc[frame.index[: rng.integers(3, len(frame) // 3)], node] = code
    return frame


def _negative(frame, rng):
    (node,) = _observed_series(frame, rng)
    frame.loc[rng.choice(frame.index), node] = -rng.integers(1, 8)
    return frame


def _unfinished(frame, rng):
    frame = frame[: len(frame) - rng.integers(len(frame) // 4)].copy()
    is_whole = not (frame % 1 > 0).any(axis=None)
    frame.iloc[-2:] *= np.array([[0.7], [0.3]])
    return frame.round() if is_whole else frame


def _units(frame, rng):
    frame[_observed_series(frame, rng, 3)] *= 1000.5
    return frame


def _inserted(frame, rng, values):
    frame.insert(rng.integers(frame.shape[1]), "planted", values)
    return frame


def _line(frame, rng):
    known = frame[_observed_series(frame, rng)[0]].dropna()
    return _inserted(frame, rng, np.linspace(known.min(), known.max(), len(frame)))


def _is_positive(frame):
    return not (frame < 0).any(axis=None)


def _is_count(frame):
    return (frame < 0).mean(axis=None) < 0.005 and not (frame % 1 > 0).any(axis=None)


# By name: the problem that should be found, how to plant it, and the panels that it can be planted in.
BLEMISHES = {
    "a value times 10": ("outlier", lambda frame, rng: _scaled_value(frame, rng, 10), None),
    "a value times 100": ("outlier", lambda frame, rng: _scaled_value(frame, rng, 100), None),
    "a value over 10": ("outlier", lambda frame, rng: _scaled_value(frame, rng, 0.1), _is_positive),
    "a code for missing": ("code for missing", _code, None),
    "a negative count": ("negative count", _negative, _is_count),
    "running totals": ("running totals", lambda frame, rng: frame.clip(lower=0).cumsum(), _is_count),
    "an unfinished end": ("incomplete end", _unfinished, _is_positive),
    "other units": ("different units", _units, None),
    "a subtotal": (
        "subtotal",
        lambda f, rng: _inserted(f, rng, f[_observed_series(f, rng, 4)].sum(axis=1, skipna=False)),
        None,
    ),
    "a copy": ("copy", lambda frame, rng: _inserted(frame, rng, frame[_observed_series(frame, rng)[0]]), None),
    "a straight line": ("straight line", _line, None),
}


def _autoregression(shocks, persistence):
    return pd.DataFrame(shocks).ewm(alpha=1 - persistence, adjust=False).mean().to_numpy() / (1 - persistence)


def _epidemic(rng, shape):
    """Waves of a stochastic SIRS model, from a few imported cases."""
    people = np.round(np.exp(rng.normal(11, 1, shape[1])))
    susceptible, cases = people.copy(), np.zeros(shape)
    for t in range(1, shape[0]):
        rate = 1.5 * (1 + 0.25 * np.sin(2 * np.pi * t / 52)) * susceptible / people
        mean = rate * (0.9 * cases[t - 1] + 0.1 * np.roll(cases[t - 1] / people, 1) * people) + 0.2
        cases[t] = np.minimum(rng.negative_binomial(20, 20 / (20 + mean)), susceptible)
        susceptible += np.round(0.01 * (people - susceptible)) - cases[t]
    return cases


def _counts(rng, shape, level):
    means = np.exp(rng.normal(level, 1, shape[1]) + _autoregression(rng.normal(0, 0.2, shape), 0.7))
    return rng.negative_binomial(3, 3 / (3 + means * (1 + 0.5 * np.sin(np.arange(shape[0]) / 8)[:, None])))


CLEAN = {
    "normal": lambda rng, shape: _autoregression(rng.normal(size=shape), 0.5),
    "Student's t, 3 dof": lambda rng, shape: 50 + _autoregression(rng.standard_t(3, shape), 0.5),
    "Student's t, 2 dof, no memory": lambda rng, shape: rng.standard_t(2, shape),
    "heavy-tailed walks": lambda rng, shape: (
        500 + (rng.standard_t(3, shape) + rng.standard_t(3, (shape[0], 1))).cumsum(0)
    ),
    "stochastic volatility": lambda rng, shape: (
        rng.normal(size=shape) * np.exp(_autoregression(rng.normal(0, 0.2, shape), 0.9))
    ),
    "log-normal": lambda rng, shape: np.exp(_autoregression(rng.normal(size=shape), 0.4)),
    "growth": lambda rng, shape: np.round(5000 * np.exp(rng.normal(0.02, 0.01, shape).cumsum(0))),
    "counts": lambda rng, shape: _counts(rng, shape, 3),
    "sparse counts": lambda rng, shape: _counts(rng, shape, -2),
    "epidemics": _epidemic,
}


def clean_panel(kind, seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(CLEAN[kind](rng, (rng.choice([30, 80, 200]), rng.choice([6, 20, 60]))), dtype=float)
