"""The further models of a training run. Each is a run of its own, in a subfolder of that name."""

from typing import Any

from unrolled.cli.config import Config, model_options
from unrolled.core.checks import as_choice
from unrolled.core.errors import InputError

# A rival may differ in how it is optimised, but not in its data or its number of steps.
_OWN_TRAINER_KEYS = ("learning_rate", "gradient_clip", "layerwise", "overrun")


def rival_configs(config: Config) -> dict[str, Config]:
    """By name, the config of each rival: this run's, with another model at the same depth."""
    names, options = config["rivals"], model_options()
    if not isinstance(names, list):
        raise InputError(f"rivals is {names!r}, but must be a list, like [lista,alista].")
    for name in names:
        as_choice(name, "An entry of rivals", options)
    if len({config["model"]["name"], *names}) <= len(names):
        raise InputError(f"rivals is {names}, but must name each model once, and not the first model itself.")
    changes = _section(config["rival_settings"], "rival_settings", options)
    alone: Config = config | {"rivals": [], "rival_settings": {}, "methods": None}
    alone["sweep"] = config["sweep"] | {"methods": {}}
    configs = {}
    for name in names:
        key = f"rival_settings.{name}"
        own = _section(changes.get(name, {}), key, ("model", "trainer"))
        model = _section(own.get("model", {}), f"{key}.model", options[name].keys() - {"name"})
        trainer = _section(own.get("trainer", {}), f"{key}.trainer", _OWN_TRAINER_KEYS)
        configs[name] = alone | {
            "model": options[name] | {"depth": config["model"]["depth"]} | model,
            "trainer": config["trainer"] | trainer,
        }
    return configs


def _section(values: Any, key: str, known: Any) -> Config:
    if not isinstance(values, dict):
        raise InputError(f"{key} is {values!r}, but is a group of settings. Set +{key}.KEY=VALUE.")
    for name in values:
        as_choice(name, f"A key of {key}", sorted(known))
    return values
