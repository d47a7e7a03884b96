"""Restore a run's config, under the overrides of this command line."""

from pathlib import Path
from typing import Any

import yaml
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from ouu_torch.app import checkpoint
from ouu_torch.app.overrides import decoded
from ouu_torch.app.paths import literal
from ouu_torch.errors import InputError
from ouu_torch.text import read_text


def overridden_keys() -> list[str]:
    keys = [decoded(override).lstrip("+~").partition("=")[0] for override in HydraConfig.get().overrides.task]
    return ["estimator" if key == "experiment" else key for key in keys]


def config_files() -> list[Path]:
    """Where the user's own main config may be."""
    hydra = HydraConfig.get()
    name = str(hydra.job.config_name).removesuffix(".yaml")
    return [Path(source.path, f"{name}.yaml") for source in hydra.runtime.config_sources if source.schema == "file"]


def continues_in(folder: Path, config: DictConfig) -> bool:
    """Whether the run to resume is the one in `folder`, rather than one that is copied there."""
    return bool(config.resume) and Path(config.resume).expanduser().resolve() == folder.resolve()


def restore(given: DictConfig) -> tuple[DictConfig, dict[str, Any] | None]:
    """The config to run, and the checkpoint to start from."""
    if given.resume is None:
        return given, None
    folder = Path(given.resume).expanduser()
    try:
        saved = OmegaConf.create(read_text(folder / "config.yaml"))
    except (ValueError, RecursionError, yaml.YAMLError):
        raise InputError(f"`resume` must be a run's folder, and {folder} has no readable config.yaml.") from None
    plain = OmegaConf.create(literal(OmegaConf.to_container(given, resolve=True)))
    config: Any = OmegaConf.merge(plain, saved)  # Keys that the run's release lacked get their defaults.
    keys = overridden_keys()
    for key in ["problem.directory", *keys] if "problem.python" in keys else keys:
        value = OmegaConf.select(plain, key)
        OmegaConf.update(config, key, literal(value), merge=False)
    return config, checkpoint.load(folder)
