"""Turns Hydra overrides into `Settings`."""

import re
import shlex
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import msgspec
from hydra import compose, initialize_config_dir
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.config import key_errors, override_text, rules
from flwr_fsl.experiment.config.settings import Settings

# A wheel has the configurations inside the package, and a checkout has them beside it.
_PACKAGE = Path(__file__).resolve().parents[2]
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def load(overrides: Sequence[str], config_dirs: Sequence[str] = ()) -> Settings:
    """The settings of one run. Hydra also looks for configuration files in `config_dirs`."""
    with composing(overrides):
        lines = search_path(config_dirs)
        for text in overrides:
            override = override_text.parse(text, in_sweep=False)
            if override.is_sweep_override():
                raise override_text.several_values(override, remedy="Give just one here.")
            lines.append(str(override.input_line))
        config = compose("config", lines)
        values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)

    if not values.get("output_dir"):
        if values.get("resume"):
            raise InputError("resume=true needs the run's folder. Add output_dir=<folder>.")
        values["output_dir"] = _new_folder()
    _make_paths_absolute(values)
    return from_values(values)


def load_text(overrides: str) -> Settings:
    """The settings of one run, from the one string that `flwr run --run-config` can pass."""
    try:
        return load(shlex.split(overrides))
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"The overrides cannot be split ({error}). Check their quotes.") from None


def from_values(values: object) -> Settings:
    """Checked settings, from nested dictionaries that have a value for every key."""
    try:
        return rules.resolved(msgspec.convert(values, Settings))
    except msgspec.ValidationError as error:
        raise key_errors.invalid_settings(error) from None


@contextmanager
def composing(overrides: Sequence[str] = ()) -> Iterator[None]:
    """Within this block Hydra can compose, and its errors become `InputError`s.

    The remedy for an unknown key takes account of what `overrides` has chosen already.
    """
    try:
        with initialize_config_dir(str(CONFIGS), version_base="1.3"):
            yield
    except UnicodeError:
        raise InputError("A configuration file is not UTF-8. Save it in that encoding.") from None
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        text = str(error).partition("Config search path")[0].strip()
        unknown = re.match(r"Could not override '([^']*)'", text)
        if unknown and not unknown[1].startswith("hydra"):
            raise key_errors.unknown_key(unknown[1], overrides) from None
        raise InputError(f"The configuration cannot be used: {text}") from None


def search_path(config_dirs: Sequence[str]) -> list[str]:
    """The overrides that make Hydra look in these folders too."""
    if not config_dirs:
        return []
    for folder in config_dirs:
        if not Path(folder).is_dir():
            problem = "is a file" if Path(folder).exists() else "does not exist"
            raise InputError(f"The configuration folder {folder} {problem}. Check the path.")
    addresses = [f"file://{Path(folder).absolute()}" for folder in config_dirs]
    places = ",".join(map(override_text.quoted, addresses))
    return [f"hydra.searchpath=[{places}]"]


def _make_paths_absolute(values: dict[str, Any]) -> None:
    """The ServerApp and the clients run in other working directories than the command does."""
    for key in override_text.PATH_KEYS:
        group_name, _, name = key.rpartition(".")
        group = values.get(group_name) if group_name else values
        if isinstance(group, dict) and group.get(name) is not None:
            path = Path(str(group[name]))
            group[name] = str(path.expanduser().absolute())


def _new_folder() -> str:
    """A folder that does not exist yet, named for the present time."""
    stem = time.strftime("outputs/%Y-%m-%d_%H-%M-%S")
    folder = stem
    while Path(folder).exists():
        suffix = time.time_ns() % 10**6
        folder = f"{stem}_{suffix}"
    return folder
