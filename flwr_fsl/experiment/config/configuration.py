"""Turns Hydra overrides into `Settings`."""

import difflib
import re
import shlex
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, get_args, get_origin, get_type_hints

import msgspec
from hydra import compose, initialize_config_dir
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.config.settings import Settings

# A wheel has the configurations inside the package, and a checkout has them beside it.
_PACKAGE = Path(__file__).resolve().parents[2]
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
_PATH_KEYS = (
    "output_dir",
    "data.path",
    "deployment.federation",
    "deployment.coordinator_key",
    "deployment.root_certificates",
)


def load(overrides: Sequence[str], config_dirs: Sequence[str] = ()) -> Settings:
    """The settings of one run."""
    overrides = [_quoted(override) for override in overrides]
    with _hydra(overrides):
        if any(o.is_sweep_override() for o in OverridesParser.create().parse_overrides(overrides)):
            raise InputError("An override lists several values. Add -m to sweep them, or quote it.")
        config = compose("config", [*_search_path(config_dirs), *overrides])
        values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    if values.get("resume") and not values.get("output_dir"):
        raise InputError("resume=true needs the run's folder. Add output_dir=<folder>.")
    values["output_dir"] = values.get("output_dir") or _new_folder()
    for key in _PATH_KEYS:
        *groups, name = key.split(".")
        holder = values.get(groups[0]) if groups else values
        if isinstance(holder, dict) and holder.get(name) is not None:
            holder[name] = str(Path(str(holder[name])).expanduser().absolute())
    return from_values(values)


def load_text(overrides: str) -> Settings:
    """The same, from the one string that `flwr run --run-config` can pass."""
    try:
        return load(shlex.split(overrides))
    except ValueError as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"The overrides cannot be split ({error}). Check their quotes.") from None


def load_sweep(
    overrides: Sequence[str], config_dirs: Sequence[str] = ()
) -> tuple[Path, list[tuple[str, Settings]]]:
    """A sweep's folder, and each job's label and settings. All are checked before any runs."""
    overrides, parser = [_quoted(override) for override in overrides], OverridesParser.create()
    with _hydra(overrides):
        parsed = parser.parse_overrides(overrides)
        fixed = [o for o, p in zip(overrides, parsed, strict=True) if not p.is_sweep_override()]
        config = compose("config", [*_search_path(config_dirs), *fixed], return_hydra_config=True)
        preset = [f"{key}={value}" for key, value in (config.hydra.sweeper.params or {}).items()]
        # A key on the command line takes the place of the preset's.
        merged = {o.key_or_group: o for o in [*parser.parse_overrides(preset), *parsed]}
        swept = {key for key, override in merged.items() if override.is_sweep_override()}
        (jobs,) = BasicSweeper.split_arguments(list(merged.values()), None)
    root, runs = None, []
    for number, job in enumerate(jobs):
        settings = load(job, config_dirs)
        root = root or Path(settings.output_dir)
        label = " ".join(o for o in job if o.partition("=")[0].lstrip("+") in swept)
        runs.append((label, msgspec.structs.replace(settings, output_dir=str(root / str(number)))))
    if root is None:
        raise InputError("The sweep has no jobs. Check its ranges.")
    return root, runs


def from_values(values: object) -> Settings:
    try:
        return msgspec.convert(values, Settings).resolved()
    except msgspec.ValidationError as error:
        problem, _, where = str(error).partition(" - at `$.")
        key = where.rstrip("`")
        if strange := re.search(r"unknown field `(.*)`", problem):
            raise _unknown(f"{key}.{strange[1]}".lstrip(".")) from None
        choices = _choices(_keys(Settings).get(key.partition("[")[0]))
        remedy = f"Use one of {', '.join(choices)}." if choices else "See docs/configuration.md."
        raise InputError(f"{key or 'The configuration'} is invalid: {problem}. {remedy}") from None


@contextmanager
def _hydra(overrides: Sequence[str]) -> Iterator[None]:
    try:
        with initialize_config_dir(str(CONFIGS), version_base="1.3"):
            yield
    except UnicodeError:
        raise InputError("A configuration file is not UTF-8. Save it in that encoding.") from None
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        text = str(error).partition("Config search path")[0].strip()
        if strange := re.match(r"Could not override '([^']*)'", text):
            raise _unknown(strange[1]) from None
        raise InputError(f"The configuration cannot be used: {text}") from None


def _unknown(key: str) -> InputError:
    known = list(_keys(Settings))
    if key.startswith("data.") and key in known:
        group = "synthetic" if key in ("data.items", "data.rows_per_client") else "file"
        return InputError(f"{key} belongs to another kind of data. Add data={group}.")
    alike = [
        name for name in known if name.rpartition(".")[2].lower() == key.rpartition(".")[2].lower()
    ]
    nearest = (alike or difflib.get_close_matches(key, known, n=1, cutoff=0))[0]
    return InputError(f"{key} is an unknown key. The nearest is {nearest}.")


def _keys(group: type, prefix: str = "") -> dict[str, Any]:
    keys: dict[str, Any] = {}
    for name, kind in get_type_hints(group).items():
        nested = isinstance(kind, type) and issubclass(kind, msgspec.Struct)
        keys |= _keys(kind, f"{prefix}{name}.") if nested else {prefix + name: kind}
    return {name: kind for name, kind in keys.items() if "__" not in name}


def _choices(kind: Any) -> tuple[str, ...]:
    if get_origin(kind) is Literal:
        return get_args(kind)
    return next(filter(None, map(_choices, get_args(kind))), ())


def _quoted(override: str) -> str:
    """Quote a value that Hydra's grammar would refuse, such as a path with an accent in it."""
    key, equals, value = override.partition("=")
    if key in ("hydra.run.dir", "hydra.sweep.dir"):
        return _quoted(f"output_dir={value}")
    if not equals and not key.startswith("~"):
        raise InputError(f"{override!r} is not an override. Write it as key=value.")
    try:
        parsed = OverridesParser.create().parse_override(override)
        # As a number, a folder named 007 would become 7.
        if (
            key not in _PATH_KEYS
            or parsed.is_sweep_override()
            or value == "null"
            or value[:1] in "'\""
        ):
            return override
    except HydraException:
        pass
    escaped = value.replace("'", "\\'")
    return f"{key}='{escaped}'"


def _search_path(config_dirs: Sequence[str]) -> list[str]:
    for folder in config_dirs:
        if not Path(folder).is_dir():
            raise InputError(f"The configuration folder {folder} does not exist. Check the path.")
    places = ",".join(f"'file://{Path(folder).absolute()}'" for folder in config_dirs)
    return [f"hydra.searchpath=[{places}]"] if places else []


def _new_folder() -> str:
    stem = folder = time.strftime("outputs/%Y-%m-%d_%H-%M-%S")
    while Path(folder).exists():
        folder = f"{stem}_{time.time_ns() % 10**6}"
    return folder
