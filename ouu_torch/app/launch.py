"""Start a command under Hydra, and end it with a message and an exit status, never a traceback."""

import contextlib
import os
import re
import secrets
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

import ouu_torch as ouu
from ouu_torch.app import console, messages, ranks

FAILED, INVALID, UNCONVERGED = 1, 2, 3

_PACKAGE = Path(ouu.__file__).parent
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"  # A wheel, or a checkout.

Job = Callable[[DictConfig, Path], int]
"""Takes the config and the run folder, and returns the exit status."""


def launch(command: str, job: Job, schema: type, config_name: str = "config") -> NoReturn:
    ConfigStore.instance().store("schema", schema)
    token = secrets.token_hex(3)  # Runs that start in the same second get different folders.
    resolvers: dict[str, Callable[..., str]] = {
        "token": lambda: token,
        "either": lambda first, second: os.path.expanduser(first or second),
        "shipped": lambda name: str(CONF / name),
        "command": lambda: command,
        "commented": _commented,
        "own_keys": lambda: _commented("study", 0) if command == "study" else "",
    }
    for name, resolver in resolvers.items():
        OmegaConf.register_new_resolver(name, resolver, replace=True)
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
        except KeyboardInterrupt as interruption:
            if ranks.RANK == 0:
                print(f"Interrupted.{_how_to_resume(folder)}", file=sys.stderr)
            sys.exit(128 + getattr(interruption, "number", signal.SIGINT))
        except OSError as error:
            print(f"error: cannot write to {folder}: {error.strerror}.{_how_to_resume(folder)}", file=sys.stderr)
            statuses.append(FAILED)
        except (ouu.Error, OmegaConfBaseException) as error:  # A sweep goes on with its next job.
            statuses.append(fail(error))
        finally:
            with contextlib.suppress(OSError):
                if ranks.RANK == 0:
                    folder.rmdir()  # Only if the job left nothing.

    if ranks.COUNT > 1 and (command == "study" or {"-m", "--multirun"} & set(sys.argv)):
        sys.exit(
            fail(ouu.InputError("torchrun serves one training or gradient run at a time, not a sweep or a study."))
        )
    # Hydra would take these for the name of a config file.
    sys.argv = [re.sub(r"^problem=(?=.*(\.py$|:))", "problem.python=", word) for word in sys.argv]
    if ranks.RANK > 0:
        _override("hydra.run.dir=.")  # Rank 0 alone makes a folder.
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises instead of printing.
    try:
        task()
    except (HydraException, OSError, OmegaConfBaseException, UnicodeError, yaml.YAMLError) as error:
        statuses.append(fail(error))
    sys.exit(max(statuses))


def _override(override: str) -> None:
    """Hydra wants all overrides side by side, and takes the last of equal keys."""
    positions = [k for k, word in enumerate(sys.argv) if "=" in word and not word.startswith("-")]
    sys.argv.insert(positions[-1] + 1 if positions else 1, override)


def _how_to_resume(folder: Path) -> str:
    return f" Continue with resume={console.shown(folder)}" if any(folder.glob("checkpoint*.pt")) else ""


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
