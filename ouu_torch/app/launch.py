"""Start a command under Hydra, and end it with a message and an exit status, never a traceback."""

import contextlib
import os
import secrets
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

import ouu_torch as ouu
from ouu_torch.app import messages

FAILED, INVALID, UNCONVERGED = 1, 2, 3

_PACKAGE = Path(ouu.__file__).parent
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"  # A wheel, or a checkout.

Job = Callable[[DictConfig, Path], int]
"""Takes the config and the run folder, and returns the exit status."""


def launch(command: str, job: Job, schema: type, config_name: str = "config") -> NoReturn:
    ConfigStore.instance().store("schema", schema)
    token = secrets.token_hex(3)  # Runs that start in the same second get different folders.
    OmegaConf.register_new_resolver("token", lambda: token, replace=True)
    OmegaConf.register_new_resolver("command", lambda: command, replace=True)
    OmegaConf.register_new_resolver("commented", _commented, replace=True)
    OmegaConf.register_new_resolver("own_keys", lambda: _commented("study", 0) * (command == "study"), replace=True)
    statuses = [0]

    def fail(error: BaseException) -> int:
        own = isinstance(error, ouu.Error | OSError) and not isinstance(error, HydraException)
        message = messages.with_keys(str(error), schema, command) if own else messages.explain(error, schema)
        print(f"error: {message}", file=sys.stderr)
        return FAILED if own and not isinstance(error, ouu.InputError) else INVALID

    @hydra.main(config_path=str(CONF), config_name=config_name, version_base="1.3")
    def task(config: DictConfig) -> None:
        folder = Path(HydraConfig.get().runtime.output_dir)
        try:
            statuses.append(job(config, folder))
        except (ouu.Error, OSError, OmegaConfBaseException) as error:  # A sweep goes on with its next job.
            statuses.append(fail(error))
            with contextlib.suppress(OSError):
                folder.rmdir()  # Only if the job left nothing.

    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises instead of printing.
    warnings.simplefilter("ignore", ouu.ConvergenceWarning)  # The summary says it.
    try:
        task()
    except (HydraException, OSError, OmegaConfBaseException) as error:
        statuses.append(fail(error))
    sys.exit(max(statuses))


def typed(config: DictConfig, schema: type) -> Any:
    """The config as an instance of `schema`."""
    plain: Any = OmegaConf.to_container(config)
    for key in messages.unknown_keys(plain, schema):
        raise ouu.InputError(messages.unknown_key(key, schema))
    return OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(schema), plain))


def _commented(name: str, indent: int) -> str:
    """The keys of a shipped config file with their comments, for --help."""
    text = (CONF / f"{name}.yaml").read_text(encoding="utf-8").partition("\nhydra:")[0]
    lines = [line for line in text.splitlines() if line and not line.startswith(("defaults:", "  - "))]
    return "\n".join(" " * indent + line for line in lines)
