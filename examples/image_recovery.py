"""Compressive imaging: recover an MRI slice from fewer random measurements than it has pixels.

The slice is s1045.ima.gz from Matplotlib's sample data. Its background is exactly zero and the rest is
positive, so the pixels themselves are a nonnegative sparse signal.
"""

import gzip
from pathlib import Path

import numpy as np
from matplotlib.cbook import get_sample_data
from matplotlib.figure import Figure

import unrolled

SIDE, BLOCK, MEASUREMENTS = 256, 512, 384


def load_slice() -> np.ndarray:
    with gzip.open(get_sample_data("s1045.ima.gz", asfileobj=False)) as file:
        return np.frombuffer(file.read(), ">u2").reshape(SIDE, SIDE).astype(float)


def draw(images: dict[str, np.ndarray]) -> Figure:
    figure = Figure(figsize=(8, 3), layout="constrained")
    for axes, (name, image) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=0, vmax=images["original"].max())
        axes.set(title=name, xticks=[], yticks=[])
    return figure


def main(picture: str | Path = "example_image_recovery.png") -> tuple:
    rng = np.random.default_rng(0)
    image = load_slice()
    # Dealing the pixels into blocks at random makes each block about as sparse as the whole image.
    blocks = rng.permutation(image.size).reshape(-1, BLOCK)
    A = rng.choice([-1.0, 1.0], (MEASUREMENTS, BLOCK))
    y = image.flat[blocks] @ A.T

    result = unrolled.solve(A, y)

    print(f"{np.mean(image > 0):.0%} of the {image.size} pixels are not zero. Measurements: {y.size}.")
    print(result)
    images = {"original": image}
    for name, x in {"least squares": y @ np.linalg.pinv(A).T, "unrolled.solve": result.x}.items():
        images[name] = np.empty_like(image)
        images[name].flat[blocks] = x
        print(f"{name}: relative error {np.linalg.norm(images[name] - image) / np.linalg.norm(image):.2g}")
    draw(images).savefig(picture, dpi=80)
    return images, result


if __name__ == "__main__":
    main()
