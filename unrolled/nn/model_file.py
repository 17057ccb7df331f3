"""model.pt: a trained network as plain data, so that opening one never runs code."""

import os
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch

from unrolled.core.atomic import atomic_path
from unrolled.core.errors import InputError
from unrolled.core.formats import check_version
from unrolled.nn.network import Network, weights_of
from unrolled.nn.operators.conversion import from_description
from unrolled.nn.registry import NETWORKS, build_network

_FORMAT = "unrolled-model"
_VERSION = 2


def save(network: Network, path: str | os.PathLike[str], metadata: dict[str, Any] | None = None) -> None:
    """Write a network, with its arguments, weights and matrix, to a file that `unrolled.load` opens.

    Parameters
    ----------
    network : Network
        The file holds its name and none of its code, so a class of your own needs `register`, and a
        threshold of your own `register_threshold`.
    path : str or path
        By custom it ends in .pt, which `solve` needs of a string. An earlier file stays whole until the new
        one is complete.
    metadata : dict, optional
        Plain data to store in place of `network.metadata`: numbers, strings, lists, dicts and tensors.

    Examples
    --------
    >>> unrolled.nn.save(unrolled.nn.NDRT(torch.eye(3), k=1), "model.pt", {"note": "untrained"})
    >>> unrolled.load("model.pt").metadata
    {'note': 'untrained'}
    """
    matrix = network.matrix.described()
    is_plain = isinstance(matrix, torch.Tensor)
    contents = {
        "format": _FORMAT,
        # A plain matrix needs nothing new, so that earlier releases still open its file.
        "format_version": 1 if is_plain else _VERSION,
        "name": network.name,
        "k": network.k,
        "arguments": network.stored_arguments(),
        "weights": {name: value.cpu() for name, value in weights_of(network).items()},
        "matrix": matrix if is_plain else matrix | {"dtype": network.matrix.like.dtype},
        "metadata": network.metadata if metadata is None else metadata,
    }
    with atomic_path(path) as temporary:
        torch.save(contents, temporary)
        read_torch_file(temporary)  # metadata that is not plain data must fail now, not at loading


def load(path: str | os.PathLike[str], A: Any = None) -> Network:
    """Open a trained network. This never runs code from the file.

    Parameters
    ----------
    path : str or path
        A model.pt from `unrolled fit`, from a training run or from `unrolled.nn.save`.
    A : (m, n) array, tensor or operator, optional
        Move the network to this A, as `Network.bind` does. Default: the one that it was saved with. A large
        operator that is given by functions is not stored, and must be passed again.

    Returns
    -------
    Network
        In evaluation mode, and on the CPU unless A is elsewhere.

    Raises
    ------
    InputError
        If the file is missing, damaged or from a newer release, or names a network that is not registered.

    Examples
    --------
    >>> unrolled.nn.save(unrolled.nn.NDRTP(torch.eye(3), k=1), "model.pt")
    >>> unrolled.load("model.pt")([0.0, 0.0, 2.0])
    tensor([0., 0., 2.])
    """
    contents = read_torch_file(path)
    if contents.get("format") != _FORMAT:
        raise InputError(f"{path} is not a model file of unrolled. Pass the model.pt of a training run.")
    check_version(path, contents.get("format_version"), _VERSION)
    if isinstance(name := contents.get("name"), str) and name not in NETWORKS:
        raise InputError(
            f"{path} holds a network named {name!r}, which this program does not know. If it is your own, "
            "pass its class to unrolled.nn.register first. Otherwise upgrade unrolled."
        )
    try:
        network = build_network(
            contents["name"], from_description(contents["matrix"]), contents["k"], **contents["arguments"]
        )
        network.load_state_dict(contents["weights"])
        network.metadata = dict(contents["metadata"])
    except KeyError as error:
        raise InputError(f"{path} is incomplete or damaged: it lacks {error}.") from None
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is damaged, or comes from a newer release: {error}") from None
    return (network if A is None else network.bind(A)).eval()


def read_torch_file(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The dictionary in a file written by `torch.save`, if it holds only tensors and plain data."""
    if not Path(path).is_file():
        raise InputError(f"There is no file at {path}.")
    try:
        with zipfile.ZipFile(path) as archive, warnings.catch_warnings(action="ignore"):
            whole = archive.testzip() is None  # torch reads past a wrong checksum
            contents = torch.load(path, map_location="cpu", weights_only=True) if whole else None
    except PermissionError:
        raise
    except Exception:  # a damaged archive fails in many ways, and torch's advice is to load it unsafely
        contents = None
    if not isinstance(contents, dict):
        raise InputError(
            f"{path} cannot be read: it is truncated or damaged, was not written by unrolled, or holds "
            "more than tensors and plain data. Nothing in it was run."
        )
    return contents
