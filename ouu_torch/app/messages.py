"""Check a config, and word errors in terms of its keys, and places as the user would type them."""

import dataclasses
import difflib
import os
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hydra.errors import MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException, ValidationError

from ouu_torch.errors import InputError

_KINDS = {int: "an integer", float: "a number", bool: "true or false", str: "a string"}


def typed(config: DictConfig, schema: type) -> Any:
    """The config as an instance of `schema`."""
    plain: Any = OmegaConf.to_container(config)
    for key in unknown_keys(plain, schema):
        raise InputError(unknown_key(key, schema))
    return OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(schema), plain))


def explain(error: BaseException, schema: type) -> str:
    """One or two sentences for an error of Hydra or OmegaConf."""
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        return f"{group} must be one of {', '.join(x for x in error.options if x != 'base')}, not {name!r}."
    if isinstance(error, OverrideParseException):
        return (
            f"Cannot parse {error.override!r}. Write key=value, and close each bracket. Within a list or braces, put a "
            """path with a comma or a bracket in quotes, as in "problem.bounds=[0,'a, b.csv']"."""
        )
    if isinstance(error, RecursionError):
        return "A config file is nested too deeply."
    if isinstance(error, UnicodeError):
        return "A config file is not in UTF-8. Save it again with that encoding."
    cause: BaseException | None = error
    while cause is not None and not (isinstance(cause, OmegaConfBaseException) and cause.full_key):
        cause = cause.__cause__ or cause.__context__
    if cause is None:
        return " ".join(str(error).split("\n\n")[0].split())
    key, types = str(cause.full_key), config_keys(schema)
    if isinstance(cause, MissingMandatoryValue):
        return f"{key} has no value. Set it, or begin your config file with 'defaults: [base, _self_]'."
    if any(kind is Any and key.startswith(f"{group}.") for group, kind in types.items()):
        return f"To add this key, write ++{key}=<value>."
    if key not in types:
        return unknown_key(key, schema)
    if isinstance(cause, ValidationError):
        kinds = [
            _KINDS.get(kind, "null")
            for kind in getattr(types[key], "__args__", [types[key]])
            if kind in (*_KINDS, type(None))
        ]
        group = f"a group of keys, such as {next((x for x in types if x.startswith(f'{key}.')), key)}"
        return f"{key} must be {' or '.join(kinds) or group}, not {cause.value!r}."
    return f"{key} cannot be changed in that way. Set it as {key}=<value>."


def unknown_key(key: str, schema: type) -> str:
    keys, group = config_keys(schema), key.rpartition(".")[0]
    leaf = key.rpartition(".")[2]
    guesses = [known for known in keys if known.endswith(f".{leaf}")] or difflib.get_close_matches(key, keys, 1)
    siblings = [known.rpartition(".")[2] for known in keys if known.rpartition(".")[0] == group]
    hint = f" Did you mean {' or '.join(guesses)}?" if guesses else ""
    allowed = f" The keys {f'of {group}' if group else 'at the top'} are: {', '.join(siblings)}." if siblings else ""
    return f"There is no key {key}.{hint}{allowed}"


def unknown_keys(config: dict[Any, Any], schema: type, prefix: str = "") -> Iterator[str]:
    """Those that '+key=value' slipped past the schema."""
    types = {field.name: field.type for field in dataclasses.fields(schema)}
    for name, value in config.items():
        if name not in types:
            yield f"{prefix}{name}"
        elif isinstance(kind := types[name], type) and dataclasses.is_dataclass(kind) and isinstance(value, dict):
            yield from unknown_keys(value, kind, f"{prefix}{name}.")


def config_keys(schema: Any, prefix: str = "") -> dict[str, Any]:
    """Every dotted key with its type."""
    keys = {}
    for field in dataclasses.fields(schema):
        keys[prefix + field.name] = field.type
        if dataclasses.is_dataclass(field.type):
            keys |= config_keys(field.type, f"{prefix}{field.name}.")
    return keys


def locations(folder: Path) -> str:
    return f"  Run folder   {shown(folder)}\n  TensorBoard  tensorboard --logdir {shown(folder)}"


def shown(folder: Path) -> str:
    """As the user would type it."""
    return shlex.quote(os.path.relpath(folder) if folder.is_relative_to(Path.cwd()) else str(folder))
