"""Positive constants without units."""

from collections.abc import Collection, Mapping

from torch import Tensor, nn

from unrolled.nn.layers import add_value


class LayerConstants(nn.Module):
    """The constants of one iteration, given and stored as their logarithms."""

    def __init__(self, logs: Mapping[str, float], like: Tensor, learned: Collection[str]) -> None:
        super().__init__()
        self.names = list(logs)
        for name, log in logs.items():
            add_value(self, f"log_{name}", log, like, name in learned)

    def value(self, name: str) -> Tensor:
        return getattr(self, f"log_{name}").exp()

    def schedule(self) -> dict[str, float]:
        return {name: self.value(name).item() for name in self.names}
