"""A layer of unrolled inside your own torch model: learn the unknown gains of sensors through it."""

import torch
from torch import Tensor, nn

from unrolled.nn import NDRTLayer

M, N, K = 40, 80, 4


class Calibrated(nn.Module):
    """Correct each sensor's gain, then take six steps of NDRT."""

    def __init__(self, A: Tensor) -> None:
        super().__init__()
        self.log_gains = nn.Parameter(torch.zeros(M))
        self.step = NDRTLayer(A, K, stepsize=1.5, eps=0.1, learnable=True)

    def forward(self, readings: Tensor) -> Tensor:
        y, x = readings / self.log_gains.exp(), torch.zeros(len(readings), N)
        for _ in range(6):
            x = self.step(x, y)
        return x


def main() -> tuple[float, float]:
    """Train, and return the relative error on held-out signals before and after."""
    torch.manual_seed(0)
    A, gains = torch.randn(M, N) / M**0.5, torch.exp(0.4 * torch.randn(M))
    model = Calibrated(A)

    def draw(count: int) -> Tensor:
        support = torch.rand(count, N).topk(K).indices
        return torch.zeros(count, N).scatter(1, support, torch.randn(count, K).abs())

    def error(x: Tensor) -> Tensor:
        return (model(x @ A.T * gains) - x).norm() / x.norm()

    held_out, optimizer = draw(256), torch.optim.Adam(model.parameters(), lr=0.02)
    before = error(held_out).item()
    for _ in range(120):
        optimizer.zero_grad()
        error(draw(64)).backward()
        optimizer.step()
    return before, error(held_out).item()


if __name__ == "__main__":
    print("Relative error: {:.3f} before training, {:.3f} after".format(*main()))
