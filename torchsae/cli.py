"""The ``torchsae`` command. This is the only file that knows Hydra."""

import sys
from collections.abc import Callable
from functools import partial
from inspect import signature
from pathlib import Path
from typing import Any

import hydra
from hydra.utils import get_object
from omegaconf import DictConfig, OmegaConf

from torchsae.data.errors import InputError


def _target(config: dict[str, Any], group: str) -> Callable[..., Any]:
    """The callable that a config group names, with the group's options bound."""
    options = dict(config[group])
    target = get_object(options.pop("_target_"))
    try:
        signature(target).bind_partial(**options)
    except TypeError as error:
        raise InputError(f"{group}: {error}.") from error
    return partial(target, **options)


def _run(config: dict[str, Any]) -> None:
    from torchsae.job import Job, run_experiment, run_fit
    from torchsae.sampling.settings import check_level, resolve_device, resolve_seed

    out = Path(str(config["out"]))
    from_folder = config["data"]["_target_"] == "torchsae.read"
    simulated = from_folder and config["data"]["path"] is None
    job = Job(
        out=out,
        seed=resolve_seed(config["seed"]),
        device=str(resolve_device(config["device"])),
        level=check_level(config["level"]),
        sampler=_target(config, "sampler")(),
        model=_target(config, "model")(),
        data=None if simulated else _target(config, "data")(),
        config=config,
    )
    if config.get("experiment"):
        run_experiment(job, _target(config, "experiment"))
    else:
        run_fit(job)
    if job.data and not from_folder:
        job.data.write(out / "data")


@hydra.main(version_base="1.3", config_path="pkg://torchsae.conf", config_name="config")
def main(config: DictConfig) -> None:
    plain: Any = OmegaConf.to_container(config, resolve=True)
    try:
        _run(plain)
    except (InputError, OSError) as error:
        print(f"torchsae: {error}", file=sys.stderr)
        raise SystemExit(2) from None
    except KeyboardInterrupt:
        print("torchsae: interrupted. Run the same command to resume.", file=sys.stderr)
        raise SystemExit(130) from None
