"""NDRTP's pursuit on whole groups of atoms: NNLS on those few that explain y best for their number."""

import math

import torch
from torch import Tensor

from unrolled.core.errors import InputError
from unrolled.nn.capture import is_capturing
from unrolled.nn.derivatives import change
from unrolled.nn.functional import pursue, row_norms, row_scales
from unrolled.nn.operators.dense import SharedMatrix

_TRIED = 3  # in a round, so many groups are tried for joining, and as many for leaving
_EXACT = 1e-6


class GroupFit:
    """A fit's score is the Bayesian information criterion, with the price of naming its groups."""

    def __init__(self, matrix: SharedMatrix, groups: list[list[int]], y: Tensor) -> None:
        if is_capturing():
            raise InputError("The search of groups cannot be part of a graph. Set network.pursuit = False.")
        self.matrix, self.y = matrix, y
        self.members, self.bases = matrix.derived(_members_and_bases, tuple(map(tuple, groups)))

    def improved(self, estimate: Tensor) -> Tensor:
        """The fit on the best groups that a search from the estimate's finds, where it scores better."""
        with torch.no_grad():
            x, score = self._search((estimate > 0).to(estimate) @ self.members.T >= self.members.sum(dim=1))
            count = (estimate > 0).sum(dim=1)
            own = self._score(
                pursue(self.matrix, self.y, estimate, count), slice(None), count, count * math.log(x.shape[1])
            )
        if estimate.requires_grad:
            x = x + change(pursue(self.matrix, self.y, x, (x > 0).sum(dim=1)))
        return torch.where((score <= own)[:, None], x, estimate)

    def _search(self, chosen: Tensor) -> tuple[Tensor, Tensor]:
        """Each round makes the best of a few moves, for the signals that the last round improved."""
        rows = torch.arange(len(chosen), device=chosen.device)
        x, score = self._fit(chosen, rows)
        while len(rows):
            before, start = score[rows], chosen[rows]
            for group in self._moves(start, x[rows], rows).T:
                trial = start ^ (torch.arange(start.shape[1], device=start.device) == group[:, None])
                fit, found = self._fit(trial, rows)
                wins = found < score[rows]
                x[rows[wins]], score[rows[wins]], chosen[rows[wins]] = fit[wins], found[wins], trial[wins]
            rows = rows[score[rows] < before]
        return x, score

    def _moves(self, chosen: Tensor, x: Tensor, rows: Tensor) -> Tensor:
        """The outsiders whose span holds most of the residual, and the members that add least to the fit."""
        gains = torch.einsum("bm,gms->bgs", self.y[rows] - self.matrix(x), self.bases).norm(dim=2)
        parts = (x * self.matrix.column_energies.sqrt()) @ self.members.T
        ranks = (gains.masked_fill(chosen, -1), (-parts).masked_fill(~chosen, -torch.inf))
        return torch.cat([each.topk(min(_TRIED, len(self.members))).indices for each in ranks], dim=1)

    def _fit(self, chosen: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        atoms = chosen.to(self.members) @ self.members
        count = (atoms > 0).sum(dim=1)
        x = pursue(self.matrix, self.y[rows], atoms, count)
        return x, self._score(x, rows, count, chosen.sum(dim=1) * math.log(len(self.members) + 1))

    def _score(self, x: Tensor, rows: Tensor | slice, atoms: Tensor, naming: Tensor) -> Tensor:
        y, m = self.y[rows], self.matrix.shape[0]
        left = (row_norms(y - self.matrix(x)) / row_scales(y))[:, 0].clamp(min=_EXACT)
        return torch.where(atoms < m, 2 * m * left.log() + atoms * math.log(m) + 2 * naming, torch.inf)


def _members_and_bases(A: Tensor, groups: tuple[tuple[int, ...], ...]) -> tuple[Tensor, Tensor]:
    members, bases = (
        A.new_zeros(len(groups), A.shape[1]),
        A.new_zeros(len(groups), len(A), max(map(len, groups))),
    )
    for number, group in enumerate(groups):
        basis = torch.linalg.qr(A[:, list(group)])[0]
        members[number, list(group)], bases[number, :, : basis.shape[1]] = 1, basis
    return members, bases
