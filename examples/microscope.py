"""Learning on an instrument: find single molecules between a camera's pixels, from its own frames alone."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

import unrolled

SIDE, FINER, BLUR = 32, 4, 1.3  # pixels, entries of x a pixel, and the blur's deviation in pixels
PHOTONS, BACKGROUND, MOLECULES_A_PIXEL = 1000, 20, 0.04


def draw(y: np.ndarray, truth: np.ndarray, images: dict[str, np.ndarray]) -> Figure:
    figure, span = Figure(figsize=(10, 3.6), layout="constrained"), (0, SIDE, SIDE, 0)
    rows, columns = (np.array(np.nonzero(truth)) + 0.5) / FINER
    for axes, (title, image) in zip(
        figure.subplots(1, 3), {"photon counts": y, **images}.items(), strict=True
    ):
        axes.imshow(image, cmap="magma", extent=span, vmax=None if image is y else PHOTONS / 10)
        axes.scatter(columns, rows, s=70, facecolors="none", edgecolors="cyan", linewidths=0.5)
        axes.set(title=title, xticks=[], yticks=[])
    return figure


def main(picture: str | Path = "example_microscope.png", max_steps: int | None = None) -> tuple:
    rng, line = np.random.default_rng(0), np.exp(-((np.arange(-20, 21) / (FINER * BLUR)) ** 2) / 2)
    camera = unrolled.operators.Convolution(np.outer(line, line) / line.sum() ** 2, upsample=FINER)
    X = PHOTONS * (rng.random((100, FINER * SIDE, FINER * SIDE)) < MOLECULES_A_PIXEL / FINER**2)
    Y = rng.poisson(camera @ X + BACKGROUND)

    counts = {"loss": "poisson", "background": BACKGROUND}
    network = unrolled.fit(camera, Y[1:], **counts, max_steps=max_steps)
    found = {
        "solve": unrolled.solve(camera, Y[0], **counts).x,
        "fit, then solve": unrolled.solve(camera, Y[0], method=network).x,
    }

    truth = gaussian_filter(X[0].astype(float), 2)  # so that a near miss counts as one
    for name, x in found.items():
        error = np.linalg.norm(gaussian_filter(x, 2) - truth) / np.linalg.norm(truth)
        print(f"{name}: relative error {error:.2f}")
    draw(Y[0], X[0], {name: gaussian_filter(x, 1) for name, x in found.items()}).savefig(picture, dpi=80)
    return found, network


if __name__ == "__main__":
    main()
