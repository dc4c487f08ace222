"""One run of the command, once its config has become objects."""

import json
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torchsae.data.errors import InputError
from torchsae.data.survey import SurveyData
from torchsae.results.files import write_json
from torchsae.results.summary import versions
from torchsae.sampling.checkpoint import differences
from torchsae.sampling.settings import SamplerSettings

logger = logging.getLogger("torchsae")

CHECKPOINT = "checkpoint.npz"


@dataclass(frozen=True, kw_only=True)
class Job:
    """What an experiment is given.

    Attributes:
        data: None when the command names no data.
        config: The whole config, as plain values.
    """

    out: Path
    seed: int
    device: str
    level: float
    sampler: SamplerSettings
    model: Any
    data: SurveyData | None
    config: dict[str, Any]


def run_fit(job: Job) -> None:
    """Fit the model to the data, or to its simulated example, and write the results."""
    data = job.data or job.model.example_data(job.seed)
    identity = _identity(job, data)
    if _is_finished(job, identity):
        return
    checkpoint = Path(job.sampler.checkpoint or job.out / CHECKPOINT)
    if job.config["overwrite"]:
        checkpoint.unlink(missing_ok=True)
    fit = job.model.fit(
        data,
        seed=job.seed,
        device=job.device,
        level=job.level,
        sampler=replace(job.sampler, checkpoint=checkpoint),
    )
    fit.summary |= {"simulated": job.data is None, "command": identity}
    (job.out / "summary.json").unlink(missing_ok=True)
    fit.write(job.out, geometry=job.config["geometry"])
    verdict = "Converged" if fit.converged else "NOT CONVERGED"
    source = " for SIMULATED data" if job.data is None else ""
    print(f"{verdict} in {fit.summary['seconds']:.0f} s. Results{source} are in {job.out}")
    if fit.summary.get("interrupted"):
        raise KeyboardInterrupt
    checkpoint.unlink(missing_ok=True)


def run_experiment(job: Job, experiment: Callable[[Job], dict[str, Any]]) -> None:
    """Run an experiment, and write what it returns to ``summary.json``."""
    identity = _identity(job, job.data)
    if _is_finished(job, identity):
        return
    job.out.mkdir(parents=True, exist_ok=True)
    summary = experiment(job) | {"command": identity, "versions": versions()}
    write_json(summary, job.out / "summary.json")
    print(f"Results are in {job.out}")


def _identity(job: Job, data: SurveyData | None) -> dict[str, Any]:
    """What decides the results: the data's content and the settings."""
    identity = {key: job.config.get(key) for key in ("model", "experiment", "seed", "level")}
    ignored = "progress", "checkpoint", "checkpoint_seconds"
    identity["sampler"] = {k: v for k, v in job.config["sampler"].items() if k not in ignored}
    return identity | {"geometry": job.config["geometry"], "data": data and data.fingerprint()}


def _is_finished(job: Job, identity: dict[str, Any]) -> bool:
    """Whether ``out`` has this run's results already. Another run's are refused."""
    path = job.out / "summary.json"
    if job.out.exists() and not job.out.is_dir():
        raise InputError(f"out={job.out} is a file, and must be a folder.")
    if job.data and Path(job.data.source("estimates")).parent.resolve() == job.out.resolve():
        raise InputError(f"out={job.out} is the data folder: the results would replace the data.")
    if job.config["overwrite"] or not path.exists():
        return False
    advice = "Choose another out, or add overwrite=true."
    try:
        summary = json.loads(path.read_text(encoding="utf-8"))
        changed = differences(summary["command"], identity)
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{job.out} holds other results. {advice}") from error
    if changed:
        raise InputError(f"{job.out} holds another run's results: {'; '.join(changed)}. {advice}")
    if summary.get("interrupted"):
        return False
    verdict = " They are NOT CONVERGED." if summary.get("converged") is False else ""
    print(f"This run is finished: its results are in {job.out}.{verdict} overwrite=true redoes it.")
    return True
