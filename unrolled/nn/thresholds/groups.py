"""A threshold that knows which atoms occur together."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from unrolled.core.errors import InputError
from unrolled.nn.thresholds.atoms import AtomThreshold, Belief
from unrolled.nn.thresholds.contract import register_threshold

# Untrained, these are the log-odds of a group, of a member given its group, and of an atom without one.
_GROUP, _MEMBER, _STRAY = -2.0, 3.0, -4.0
_LEAST_CHANCE = 1e-6


@register_threshold
class GroupThreshold(AtomThreshold):
    """An `AtomThreshold` in which evidence for one atom of a group raises the odds of the others.

    `groups` lists the atoms of each. They may overlap.
    """

    members: Tensor
    owners: Tensor

    def __init__(self, n: int, groups: Any) -> None:
        super().__init__(n)
        self.groups = [[int(atom) for atom in group] for group in groups]
        pairs = [(atom, owner) for owner, group in enumerate(self.groups) for atom in group]
        if not pairs or not all(0 <= atom < self.n for atom, _ in pairs):
            raise InputError(f"groups must be lists of atoms, which are numbered from 0 to {self.n - 1}.")
        for name, column in zip(("members", "owners"), torch.tensor(pairs).T, strict=True):
            self.register_buffer(name, column.contiguous(), persistent=False)
        self.group_odds = nn.Parameter(torch.full((len(self.groups),), _GROUP))
        self.member_odds = nn.Parameter(torch.full((len(pairs),), _MEMBER))
        with torch.no_grad():
            self.shared[0] = _STRAY

    def _belief(self, u: Tensor, sigma: Tensor) -> Belief:
        belief, alone = super()._belief(u, sigma), self._prior()[0]
        ratios = (belief.log_odds - alone + belief.evidence())[:, self.members]
        votes = functional.softplus(ratios + self.member_odds) - functional.softplus(self.member_odds)
        totals = self.group_odds.expand(len(u), -1).index_add(1, self.owners, votes)
        # An atom's own vote is left out, since `mean_and_slope` counts its evidence.
        chances = torch.sigmoid((totals[:, self.owners] - votes).clamp(min=-20)) * torch.sigmoid(
            self.member_odds
        )
        chance = torch.sigmoid(alone).expand_as(u).index_add(1, self.members, chances)
        return belief._replace(log_odds=belief.log_odds - alone + chance.logit(_LEAST_CHANCE))
