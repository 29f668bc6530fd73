"""Finds the operator's ClientApp, and the run config that its project declares."""

import sys
import tomllib
from importlib import import_module
from operator import attrgetter
from pathlib import Path

from flwr.app import UserConfig
from flwr.clientapp import ClientApp

from flwr_fsl.errors import InputError
from flwr_fsl.flower.client.fleet import flatten_dict


def load_app(reference: str) -> ClientApp:
    """Import the app that "MODULE:NAME" names."""
    module_name, _, name = reference.partition(":")
    if not module_name or not name:
        raise InputError(
            f"--app must be MODULE:NAME, such as my_app.client_app:app, and is {reference!r}."
        )
    # The working folder comes last, so that nothing in it stands in for an installed package.
    sys.path.append(str(Path.cwd()))
    try:
        module = import_module(module_name)
    except ModuleNotFoundError as error:
        raise InputError(
            f"Cannot import {module_name} ({error}). Install the app and what it needs with pip, "
            "or start this command in the app's folder."
        ) from None
    except Exception as error:
        raise InputError(
            f"Importing {module_name} raised {error!r}. `python -c 'import {module_name}'` shows "
            "where."
        ) from None
    try:
        app = attrgetter(name)(module)
    except AttributeError:
        raise InputError(f"{module_name} has no {name}. Give --app its ClientApp's name.") from None
    if not isinstance(app, ClientApp):
        raise InputError(f"--app needs a ClientApp, and {reference} is a {type(app).__name__}.")
    return app


def declared_run_config(reference: str) -> UserConfig:
    """The run config in the pyproject.toml that lies above a loaded app and names it, if any does.

    A SuperNode takes these values from the coordinator's bundle.
    """
    module_name, _, _ = reference.partition(":")
    source = getattr(sys.modules[module_name], "__file__", None)
    if source is None:
        return {}
    for folder in Path(source).parents:
        try:
            project = tomllib.loads((folder / "pyproject.toml").read_text(encoding="utf-8"))
            app = project["tool"]["flwr"]["app"]
            is_this_app = app["components"]["clientapp"] == reference
        except (OSError, ValueError, KeyError):
            continue
        if not is_this_app:
            continue
        try:
            return flatten_dict(app.get("config"))
        except ValueError as error:
            raise InputError(f"Mend the run config in {folder}/pyproject.toml. {error}") from None
    return {}
