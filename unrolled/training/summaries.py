"""A few dozen numbers that say what some measurements look like, in units of their noise."""

import math

import numpy as np
import torch
from scipy.signal import find_peaks

from unrolled.core.arrays import Array, norms
from unrolled.nn.networks.recurrent_threshold import RecurrentThresholding
from unrolled.nn.networks.scene import Scene

_QUANTILES = (0.002, 0.02, 0.16, 0.5, 0.84, 0.95, 0.99, 0.998)
_EPS, _LAGS = (0.01, 0.1, 1.0, 10.0), (1, 2, 4, 8, 16, 32)
# Piling is looked for so many widths of an atom before a rise. It counts several times, being a few numbers.
_BEFORE, _PILING_WEIGHT = (0.1, 0.2, 0.35), 3


@torch.no_grad()
def summary(network: RecurrentThresholding, Y: Array, width: int) -> Array:
    """Quantiles of y and of its Newton directions, how y varies by distance, and how its peaks pile up."""
    scene = Scene(network, network._measured(network.matrix.signals(Y)))
    y = scene.residual(0 * scene.y, scene.level)
    planes = torch.cat([scene.directions(y, y.new_tensor(_EPS))[1], scene.grid.shown(y)], dim=1)
    views = planes.transpose(0, 1).flatten(1).cpu().numpy()
    lines = (y.flatten(0, -2) if y.shape[-1] > 1 else y.flatten(1)).cpu().numpy()
    changes = [_size(lines[:, lag:] - lines[:, :-lag]) for lag in _LAGS if 2 * lag <= lines.shape[1]]
    drift = _size((scene.level - scene.level.mean(dim=-1, keepdim=True)).cpu().numpy()) + 0.1
    noise = scene.noise.mean().item() if scene.loss.is_for_counts else 1.0  # only counts have units
    logs = np.log(np.add([*changes, drift, noise], 1e-3))
    quantiles = np.arcsinh(np.quantile(np.sort(views), _QUANTILES, axis=1)).ravel()
    piling = np.tile(_piling(views[2], views[-1], width), _PILING_WEIGHT)
    return np.concatenate([quantiles, logs, 4 * np.diff(logs[: len(changes)]), piling])


def _size(values: Array) -> float:
    return float(norms(values.ravel())) / math.sqrt(max(values.size, 1))


def _piling(rises: Array, heights: Array, width: int) -> Array:
    """How much larger a rise is where y was already high. In a linear instrument it is no larger."""
    places = find_peaks(rises, height=3 * _size(rises[rises < 0]) + 1e-9)[0]
    if len(places) < 4:
        return np.zeros(len(_BEFORE))
    lags = np.ceil(np.multiply(width, _BEFORE)).astype(int) + 1
    before = np.log1p(heights[places - lags[:, None]].clip(min=0) / 3)
    before -= before.mean(axis=1, keepdims=True)
    return before @ np.log(rises[places]) / (np.sum(before**2, axis=1) + 1)
