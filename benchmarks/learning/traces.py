"""Real calcium traces with recorded spikes. Every second neuron is for training, the rest unseen."""

from collections.abc import Callable

import numpy as np
import torch
from scipy import ndimage

import unrolled
from benchmarks.data import calcium_traces, spike_correlation
from benchmarks.learning.timing import timed, timed_fit, train_for
from unrolled.operators import Convolution

DECAYS = {"gcamp6f": 12, "gcamp6s": 35}  # nominal, in frames
_PATCH = 512


def _score(name: str, label: str, infer: Callable[[np.ndarray], np.ndarray]) -> None:
    traces, spikes = (each[1::2] for each in calcium_traces(name))
    found, seconds = timed(lambda: [infer(y) for y in traces])
    median = np.median(list(map(spike_correlation, found, spikes)))
    print(
        f"{name}: {label:22} median correlation {median:.3f}   {1e3 * seconds / len(traces):4.0f} ms a trace",
        flush=True,
    )


def _ours(name: str, label: str, with_spikes: bool) -> float:
    traces, spikes = (each[::2] for each in calcium_traces(name))
    A = Convolution(np.exp(-np.arange(6 * DECAYS[name]) / DECAYS[name]), centre=0)
    network, seconds = timed_fit(name, A, traces, x=spikes if with_spikes else None, background="smooth")
    _score(name, label, lambda y: unrolled.solve(A, y, method=network).x)
    return seconds


def _above_floor(y: np.ndarray) -> np.ndarray:
    """Less a running minimum of half a minute, as in Suite2p."""
    return y - ndimage.maximum_filter1d(ndimage.minimum_filter1d(ndimage.gaussian_filter1d(y, 10), 900), 900)


def alone(name: str) -> None:
    from oasis.functions import deconvolve

    _score(name, "OASIS", lambda y: deconvolve(y, penalty=1)[1])
    _score(name, "OASIS above a floor", lambda y: deconvolve(_above_floor(y), penalty=1)[1])
    _ours(name, "fit, traces alone", with_spikes=False)


def pairs(name: str) -> None:
    """The peer is a plain CNN. It keeps its best weights on the last fifth of each trace, as `fit` does."""
    seconds, rng = _ours(name, "fit, pairs", with_spikes=True), np.random.default_rng(0)

    def prepared(y: np.ndarray) -> torch.Tensor:
        return torch.tensor(np.arcsinh(_above_floor(y) / np.median(np.abs(np.diff(y))) / 4)).float()

    traces, spikes = (each[::2] for each in calcium_traces(name))
    smooth = [ndimage.gaussian_filter1d(each, 1) for each in spikes]
    data = [
        torch.stack([prepared(y), torch.tensor(x / x.std()).float()])
        for y, x in zip(traces, smooth, strict=True)
    ]
    training, held_back = zip(
        *(each.tensor_split([each.shape[1] * 4 // 5], dim=1) for each in data), strict=True
    )
    torch.manual_seed(0)
    layers = [
        torch.nn.Conv1d(a, b, size, padding="same")
        for a, b, size in ((1, 32, 31), (32, 32, 19), (32, 32, 5), (32, 1, 1))
    ]
    model = torch.nn.Sequential(*(part for layer in layers for part in (layer, torch.nn.ReLU())))[:-1]
    best, steps = (np.inf, model.state_dict()), iter(range(10**9))

    def loss() -> torch.Tensor:
        nonlocal best
        if next(steps) % 100 == 0:
            with torch.no_grad():
                error = sum((model(each[:1]) - each[1:]).square().mean().item() for each in held_back)
            best = min(
                best,
                (error, {key: value.clone() for key, value in model.state_dict().items()}),
                key=lambda pair: pair[0],
            )
        chosen = [training[i] for i in rng.integers(len(training), size=16)]
        batch = torch.stack([each.narrow(1, rng.integers(each.shape[1] - _PATCH), _PATCH) for each in chosen])
        return (model(batch[:, :1]) - batch[:, 1:]).square().mean()

    train_for(seconds, model, loss, 0.002)
    model.load_state_dict(best[1])
    _score(name, "a CNN, pairs", lambda y: model(prepared(y)[None])[0].relu().detach().numpy())


WAYS = {"alone": alone, "pairs": pairs}
