"""An evaluation run: a trained model, or the analytic stepsizes alone, against the classical solvers."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from hydra.core.hydra_config import HydraConfig

from unrolled.core.arrays import Matrix
from unrolled.core.errors import InputError
from unrolled.data import DataSpec, Problem
from unrolled.data.spec import overlaid
from unrolled.evaluation.comparison import check_baselines, compare
from unrolled.evaluation.report import Comparison
from unrolled.evaluation.settings import EvaluationSettings
from unrolled.experiments.config import Config, SweepKeys, keys_of, keys_under
from unrolled.experiments.folder import RunFolder
from unrolled.experiments.reading import (
    digest,
    for_evaluate,
    naming,
    naming_model_keys,
    read_problem,
    read_section,
    without_unset,
)
from unrolled.nn.model_file import load
from unrolled.nn.network import Network
from unrolled.training.settings import TrainerSettings
from unrolled.training.start import resolve_model, untrained_network

_MODEL_GROUPS = ("model", "trainer")  # a checkpoint leaves them nothing to say


@dataclass(frozen=True)
class Run:
    """What a command made: its folder, the network under study, the comparison and their seed."""

    output_dir: Path
    network: Network
    comparison: Comparison
    seed: int


def evaluate(config: Config, overridden: Sequence[str] = ()) -> Run:
    """Do what `unrolled evaluate` does without a sweep: compare one network with other methods.

    The network is that of the config's `checkpoint`, or else its `model`, untrained.

    Parameters
    ----------
    config : dict
        From `compose("evaluate", overrides)`.
    overridden : sequence of str
        The keys that the user set, so that one which a checkpoint would make pointless is refused.

    Returns
    -------
    Run
        Its `network` is the one under study, and `output_dir` the folder of the tables and the plots.
        `comparison.rows` is the table that was printed, with a dict for each method.

    Examples
    --------
    >>> from unrolled.cli.config import compose
    >>> from unrolled.cli.evaluation_run import evaluate
    >>> small = ["data.m=20", "data.n=40", "data.k=2", "evaluation.classical=[]"]
    >>> run = evaluate(compose("evaluate", [*small, "model=alista"]))
    Unseen gaussian matrix, 20 x 40, k = 2, no noise
    ...
    >>> run.comparison.rows[0]["method"]
    'alista untrained'
    """
    config = {key: value for key, value in for_evaluate(config).items() if key not in keys_of(SweepKeys)}
    folder = RunFolder.unused(config["output_dir"])
    settings = read_section(config, "evaluation", EvaluationSettings)
    is_trained = config["checkpoint"] is not None
    config, problem, networks = _trained(config, overridden) if is_trained else _untrained(config)
    check_baselines(problem, settings)
    folder.write_config(config)
    run = report(problem, networks, settings, folder)
    if not is_trained:
        experiment = (
            HydraConfig.get().runtime.choices.get("experiment") if HydraConfig.initialized() else None
        )
        choice = f"model={run.network.name}" if experiment is None else f"experiment={experiment}"
        print(f"This shows the untrained {run.network.name}. To train it: unrolled train {choice}")
        print("To evaluate a trained one, add checkpoint=FOLDER.")
    return run


def report(
    problem: Problem, networks: Mapping[str, Network], settings: EvaluationSettings, folder: RunFolder
) -> Run:
    """Compare the networks, by label, and print the table. Write the files, unless the folder has them."""
    comparison = compare(problem, networks, settings)
    comparison.print()
    if not folder.table.exists():
        comparison.write(folder.path)
    print(f"Results are in {folder}")
    return Run(folder.path, next(iter(networks.values())), comparison, problem.seed)


def label_of(network: Network, trained: bool) -> str:
    """A network's row in tables: its name, and whether it has learned, unless the name says that already."""
    state = "learned" if trained else "untrained"
    return network.name if state in network.name.split("_") else f"{network.name} {state}"


def start_network(config: Config, problem: Problem, settings: TrainerSettings) -> tuple[Config, Network]:
    """The config with its tuned constants written out, and the untrained network that it describes."""
    with naming_model_keys(config["model"]):
        model = resolve_model(config["model"], problem, settings)
        return config | {"model": model}, untrained_network(model, problem, settings.dtype)


def _untrained(config: Config) -> tuple[Config, Problem, dict[str, Network]]:
    config = _filled(config, {})
    problem = read_problem(config)
    config, network = start_network(config, problem, read_section(config, "trainer", TrainerSettings))
    return config, problem, {label_of(network, trained=False): network}


def _trained(config: Config, overridden: Sequence[str]) -> tuple[Config, Problem, dict[str, Network]]:
    for key in keys_under(_MODEL_GROUPS, overridden):
        raise InputError(f"{key} cannot be set with checkpoint, which holds the model. Leave one out.")
    with naming("checkpoint"):
        networks = _load(RunFolder(config["checkpoint"]))
    network, given = networks[0], without_unset(config["data"])
    # A model saved from Python has no run behind it: all that is known is its matrix and its k.
    saved = network.metadata.get("config") or {"data": {"path": str(config["checkpoint"]), "k": network.k}}
    keeps_matrix = "path" not in given and saved["data"]["path"] is not None
    if not keeps_matrix:
        saved["data"] |= {"variable": None, "columns": None}  # they described the model's own file
    if "signals" in given:
        saved["data"]["measurements"] = None  # they were those of the run's signals
    config = {key: value for key, value in _filled(config, saved).items() if key not in _MODEL_GROUPS}
    problem = read_problem(config, _own_matrix(network) if keeps_matrix else None)
    if problem.spec.signals is not None and saved["data"].get("signals") is not None:
        _check_split(config, saved, network.metadata["sha256"]["signals"])
    return config, problem, {label_of(each, trained=True): each for each in networks}


def _own_matrix(network: Network) -> Matrix:
    if not network.matrix.is_sized:
        raise InputError(
            "checkpoint holds a convolution of any size, so there is no one matrix to test it on. "
            "Give one as data.path, or use the network from Python."
        )
    return network.matrix.as_matrix()


def _load(checkpoint: RunFolder) -> list[Network]:
    """The network in a model file, or that of a run followed by its rivals."""
    if not checkpoint.path.is_dir():
        return [load(checkpoint.path)]
    first = load(checkpoint.model)
    rivals = first.metadata.get("config", {}).get("rivals", [])
    return [first, *(load(checkpoint.rival(name).model) for name in rivals)]


def _check_split(config: Config, saved: Config, fingerprint: str) -> None:
    """Refuse to split the run's signals anew, which would put training signals among the test signals."""
    source = config["data"]["signals"]
    unchanged = digest(source, "data.signals") == fingerprint
    if source == saved["data"]["signals"] and not unchanged:
        raise InputError(
            f"data.signals={source} has changed since the training, so its split is not that of the run. "
            "Restore it, or name a file of new signals."
        )
    if unchanged and config["seed"] != saved["seed"]:
        raise InputError(
            f"seed is {config['seed']}, but the run split data.signals with seed {saved['seed']}. Another "
            "split would test on training signals. Leave seed out."
        )


def _filled(config: Config, saved: Config) -> Config:
    """Take each unset value from the saved run, or else from the standard problem."""
    data = overlaid(asdict(DataSpec()) | saved.get("data", {}), without_unset(config["data"]))
    return config | {"data": data, "seed": without_unset(config).get("seed", saved.get("seed", 0))}
