"""Start a command under Hydra, and end it with a message and an exit status, never a traceback."""

import contextlib
import importlib
import os
import secrets
import signal
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NoReturn

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ouu_torch.app import messages, signals
from ouu_torch.app.keys import Keys
from ouu_torch.app.outcome import FAILED, INVALID, Outcome
from ouu_torch.app.overrides import decoded, for_hydra
from ouu_torch.app.schema import Config, StudyConfig
from ouu_torch.app.start import importing
from ouu_torch.app.torchrun import COUNT, RANK
from ouu_torch.errors import Error, InputError

_PACKAGE = Path(__file__).parent.parent
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"  # A wheel, or a checkout.


def launch(command: str) -> NoReturn:
    ConfigStore.instance().store("schema", _schema(command))
    token = secrets.token_hex(3)  # Runs that start in the same second get different folders.
    resolvers: dict[str, Callable[..., str]] = {
        "token": lambda: token,
        "either": lambda first, second: os.path.expanduser(str(first or second)),
        "shipped": lambda name: str(CONF / name),
        "command": lambda: command,
        "commented": _commented,
        "own_keys": lambda: _commented("study", 0) if command == "study" else "",
    }
    for name, resolver in resolvers.items():
        OmegaConf.register_new_resolver(name, resolver, replace=True)

    @hydra.main(config_path=str(CONF), config_name="study" if command == "study" else "config", version_base="1.3")
    def task(config: DictConfig) -> Outcome:
        return _job(command, config)

    if COUNT > 1 and (command == "study" or {"-m", "--multirun"} & set(sys.argv)):
        refusal = InputError("torchrun serves one training or gradient run at a time, not a sweep or a study.")
        sys.exit(_failure(refusal, command).status)
    try:
        sys.argv[1:] = for_hydra(sys.argv[1:])
    except InputError as error:
        sys.exit(_failure(error, command).status)
    if RANK > 0:
        _override("hydra.run.dir=.")  # Rank 0 alone makes a folder.
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises instead of printing.
    Outcome.worst = 0
    try:
        task()
    except (HydraException, OSError, OmegaConfBaseException, UnicodeError, RecursionError, yaml.YAMLError) as error:
        _failure(error, command)
    sys.exit(Outcome.worst)


def _job(command: str, config: DictConfig) -> Outcome:
    """One run. A sweep goes on after one that fails."""
    folder = Path(HydraConfig.get().runtime.output_dir)
    tidy, keys = partial(_remove_if_empty, folder), Keys(_schema(command), command)
    try:
        with signals.ending_at_once(tidy):
            config = OmegaConf.create(decoded(OmegaConf.to_container(config)))
            if config.get("resume") is None:
                messages.typed(config, _schema(command))  # A misspelt key need not wait for torch.
            with importing("torch"):
                runner = importlib.import_module("ouu_torch.app.studies" if command == "study" else "ouu_torch.app.run")
        with signals.interruptible() as check_signals:
            return runner.run(command, config, folder, keys, check_signals)
    except KeyboardInterrupt as interruption:
        if RANK == 0:
            print(f"Interrupted.{_how_to_resume(folder)}", file=sys.stderr)
        sys.exit(128 + getattr(interruption, "number", signal.SIGINT))
    except OSError as error:
        print(f"error: cannot write to {folder}: {error.strerror}.{_how_to_resume(folder)}", file=sys.stderr)
        return Outcome(FAILED)
    except (Error, OmegaConfBaseException) as error:
        return _failure(error, command, keys)
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and "can't allocate memory" not in str(error):
            raise
        message = f"There is not enough memory. Lower `levels` or `memory`.{_how_to_resume(folder)}"
        return _failure(Error(message), command, keys)
    finally:
        tidy()


def _schema(command: str) -> type:
    return StudyConfig if command == "study" else Config


def _failure(error: BaseException, command: str, keys: Keys | None = None) -> Outcome:
    is_own, schema = isinstance(error, Error | OSError) and not isinstance(error, HydraException), _schema(command)
    message = (keys or Keys(schema, command))(str(error)) if is_own else decoded(messages.explain(error, schema))
    print(f"error: {message}", file=sys.stderr)
    return Outcome(FAILED if is_own and not isinstance(error, InputError) else INVALID)


def _remove_if_empty(folder: Path) -> None:
    if RANK == 0:
        with contextlib.suppress(OSError):
            folder.rmdir()


def _override(override: str) -> None:
    """Hydra wants all overrides side by side, and takes the last of equal keys."""
    positions = [k for k, word in enumerate(sys.argv) if "=" in word and not word.startswith("-")]
    sys.argv.insert(positions[-1] + 1 if positions else 1, override)


def _how_to_resume(folder: Path) -> str:
    return f" Continue with resume={messages.shown(folder)}" if any(folder.glob("checkpoint*.pt")) else ""


def _commented(name: str, indent: int) -> str:
    """The keys of a shipped config file with their comments, for --help."""
    text = (CONF / f"{name}.yaml").read_text(encoding="utf-8").partition("\nhydra:")[0]
    lines = [line for line in text.splitlines() if line and not line.startswith(("defaults:", "  - "))]
    return "\n".join(" " * indent + line for line in lines)
