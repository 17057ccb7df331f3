"""deepinv's unfolded network: 12 iterations of Douglas-Rachford around a DnCNN of 5 layers and 16 channels.

It needs: pip install --no-deps deepinv einops natsort
"""

import sys
from typing import Any
from unittest.mock import MagicMock

import numpy as np
import torch


def deepinv_network(A: np.ndarray, factorised: bool) -> tuple[Any, Any]:
    """The network and its physics. If `factorised`, its proximal step comes from A's SVD."""
    try:
        import torchvision  # noqa: F401
    except (
        ImportError,
        RuntimeError,
    ):  # it fails beside torch's CPU build, and serves only plots and data sets
        for part in (
            "",
            ".datasets",
            ".datasets.folder",
            ".datasets.utils",
            ".transforms",
            ".transforms.functional",
            ".utils",
        ):
            sys.modules[f"torchvision{part}"] = MagicMock()
    import deepinv

    U, s, Vt = torch.linalg.svd(torch.tensor(A).float(), full_matrices=False)

    class Factorised(deepinv.physics.CompressedSensing):
        def prox_l2(self, z: torch.Tensor, y: torch.Tensor, gamma: float, **_: object) -> torch.Tensor:
            step = (y @ U - z.flatten(1) @ Vt.T * s) * (s / (s * s + 1 / gamma))
            return z + (step @ Vt).reshape(z.shape)

    physics = (Factorised if factorised else deepinv.physics.CompressedSensing)(len(A), (1, 28, 28))
    physics._A, physics._A_adjoint = torch.tensor(A).float(), torch.tensor(A.T).float()
    denoiser = deepinv.models.DnCNN(1, 1, depth=5, nf=16, pretrained=None)
    network = deepinv.optim.DRS(
        deepinv.optim.L2(), deepinv.optim.PnP(denoiser), sigma_denoiser=0.1, max_iter=12, unfold=True
    ).eval()
    return network, physics
