"""The LightningModule: one optimisation step, one validation, and the best weights so far."""

import copy
import math
from typing import Any

import torch
from lightning.pytorch import LightningModule

from unrolled.nn.functional import row_norms, row_scales
from unrolled.nn.network import Network
from unrolled.nn.objectives import Objective
from unrolled.training.data import Batch, perturbation_generator
from unrolled.training.settings import TrainerSettings

_MATRIX_RATE = 0.3


class ScheduleLearner(LightningModule):
    """Train a network on an objective.

    Attributes
    ----------
    record : dict
        Kept in every checkpoint: the validation error at the start (``start_db``) and now (``latest_db``),
        the best one (``best_db``, ``best_step``, ``best_weights``) and the count of ``skipped_steps``. The
        errors are in the objective's units, which are dB by default.
    history : dict
        Also kept there: for "train" and "validation", the error by step.
    first_matrix : torch.nn.Module or None
        If A is learned from examples, the one that measured the batch. The present one measures it again.
    """

    first_matrix: Any

    def __init__(
        self,
        network: Network,
        settings: TrainerSettings,
        seed: int,
        objective: Objective,
        first_matrix: Any = None,
    ) -> None:
        super().__init__()
        self.network, self.settings, self.seed = network, settings, seed
        self.objective, vars(self)["first_matrix"] = objective, first_matrix  # which is not to be trained
        self.record: dict[str, Any] = {"skipped_steps": 0}
        self.history: dict[str, dict[int, float]] = {"train": {}, "validation": {}}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        matrix = list(self.network.matrix.parameters())
        others = [each for each in self.parameters() if all(each is not own for own in matrix)]
        groups: list[dict[str, Any]] = [{"params": others}]
        for A in matrix:  # unlike the others it has units, so its rate is a share of the size of its entries
            size = A.detach().square().mean().sqrt().item() or 1.0
            groups.append({"params": [A], "unit": _MATRIX_RATE * size})
        return torch.optim.Adam(groups, lr=self.settings.learning_rate)

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = self.settings.learning_rate_at(self.global_step) * group.get("unit", 1)

    def optimizer_step(self, *arguments: Any, **options: Any) -> None:
        super().optimizer_step(*arguments, **options)
        self.network._constrain()

    def loss(self, batch: Batch, generator: torch.Generator, depth: int) -> torch.Tensor:
        """What a step lowers."""
        return self.objective.loss(self.network, *self.measured(batch), generator, depth)

    def validation_errors(self, batch: Batch, depth: int) -> torch.Tensor:
        """Each signal's error, by which the best weights are chosen."""
        generator = torch.Generator().manual_seed(self.seed)  # the same measurements are hidden each time
        return self.objective.errors(self.network, *self.measured(batch), generator, depth)

    def training_step(self, batch: Batch) -> torch.Tensor:
        generator = perturbation_generator(self.seed, self.global_step, self.global_rank)
        depth = self.settings.depth_at(self.global_step, self.network.depth)
        if self.settings.overrun and depth == self.network.depth:
            depth += int(torch.randint(self.settings.overrun + 1, (), generator=generator))
        loss = self.loss(batch, generator, depth)
        self._log("train", self._mean_over_ranks(loss.item(), 1))
        # DDP waits for a gradient of every parameter, and some have none (the first layer's momentum).
        return loss + 0 * sum(parameter.sum() for parameter in self.parameters())

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        self._hold_waiting_layers()
        # DDP has averaged the gradients by now, so all ranks skip the same steps.
        norm = torch.nn.utils.clip_grad_norm_(self.parameters(), self.settings.gradient_clip)
        if not norm.isfinite():
            optimizer.zero_grad(set_to_none=True)  # Adam then leaves weights and moments as they are
            self.record["skipped_steps"] += 1

    def validation_step(self, batch: Batch) -> None:
        count = len(batch[0])
        depths = sorted({self.network.depth, self.network.depth + self.settings.overrun})
        # With fewer signals than ranks, a rank has none.
        total = sum(self.validation_errors(batch, depth).sum().item() for depth in depths) if count else 0
        error = self._mean_over_ranks(total, count * len(depths))
        error = math.inf if math.isnan(error) else error
        self._log("validation", error)
        self.record["latest_db"] = error
        self.record.setdefault("start_db", error)
        if self.global_step == 0 or error < self.record["best_db"]:
            weights = copy.deepcopy(self.network.state_dict())
            self.record.update(best_db=error, best_step=self.global_step, best_weights=weights)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["record"], checkpoint["history"] = self.record, self.history

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.record, self.history = checkpoint["record"], checkpoint.get("history", self.history)

    def measured(self, batch: Batch) -> Batch:
        """The noise keeps its share of y, or A would learn to grow."""
        x, y, k = batch
        if self.first_matrix is None:
            return batch
        x = x.to(self.network.A)
        clean, first = self.network.matrix(x), self.first_matrix(x).detach()
        return x, clean + (y.to(x) - first) * (row_norms(clean) / row_scales(first)), k

    def _mean_over_ranks(self, total: float, count: int) -> float:
        """The same number on every rank, so all agree on the best weights."""
        if self.trainer.world_size == 1:
            return total / count
        sums = torch.tensor([total, count], dtype=torch.float64, device=self.device)
        sums = self.trainer.strategy.reduce(sums, reduce_op="sum")
        return (sums[0] / sums[1]).item()

    def _hold_waiting_layers(self) -> None:
        """Hide from Adam the layers not yet reached, whose gradient is zero or, if estimated, pure noise."""
        layers, depth = self.network.layers, self.settings.depth_at(self.global_step, self.network.depth)
        for parameter in set(layers[depth:].parameters()) - set(layers[:depth].parameters()):
            parameter.grad = None

    def _log(self, stage: str, value: float) -> None:
        self.history[stage][self.global_step] = value
        name = f"{stage}/{'mean_db' if self.objective.is_in_db else 'objective'}"
        # Not self.log, which drops the validation made before the first step.
        for logger in self.loggers:
            logger.log_metrics({name: value}, step=self.global_step)
