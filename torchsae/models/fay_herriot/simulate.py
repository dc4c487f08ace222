"""Data drawn from the Fay-Herriot model, with model errors that persist between years."""

import numpy as np
import pandas as pd

from torchsae.data.survey import SurveyData


def simulate(
    seed: int,
    *,
    areas: int = 400,
    years: int = 4,
    predictors: int = 2,
    correlation: float = 0.5,
    unsampled: float = 0.1,
) -> tuple[SurveyData, np.ndarray]:
    """Counts near 5,000 in areas grouped by twenties into states, each state with its own row.

    Args:
        correlation: Of the model errors of any two years, from 0 to 1.
        unsampled: The chance that an area has no row in a year.

    Returns:
        The data, and the true values, (areas, years).
    """
    rng = np.random.default_rng(seed)
    shape = areas, years
    values = rng.normal(size=(areas, 1, predictors)) + 0.2 * rng.normal(size=(*shape, predictors))
    model_error = np.sqrt(correlation) * rng.normal(size=(areas, 1))
    model_error = model_error + np.sqrt(1 - correlation) * rng.normal(size=shape)
    truth = 5000 + 700 * values.sum(-1) / np.sqrt(max(predictors, 1)) + 250 * model_error
    respondents = np.ceil(rng.lognormal(4, 0.8, size=(areas, 1)) * np.ones(shape)) + 9
    variance = 2500**2 / respondents
    direct = truth + np.sqrt(variance) * rng.normal(size=shape)

    width = len(str(areas))
    codes = np.array([f"A{area:0{width}d}" for area in range(areas)])
    states = np.array([f"state:{area // 20:0{width - 1}d}" for area in range(areas)])
    keys = pd.DataFrame(
        {"area": np.repeat(codes, years), "year": np.tile(2021 + np.arange(years), areas)}
    )
    rows = keys.assign(estimate=direct.ravel(), variance=variance.ravel(), n=respondents.ravel())
    totals = rows.assign(area=np.repeat(states, years)).groupby(["area", "year"]).sum()
    sampled = rng.random(len(rows)) >= unsampled
    columns = {f"x{i + 1}": 10 + values[..., i].ravel() for i in range(predictors)}
    data = SurveyData(
        pd.concat([rows[sampled], totals.reset_index()], ignore_index=True),
        membership=pd.DataFrame({"group": states, "area": codes}),
        predictors=keys.assign(**columns) if predictors else None,
    )
    return data, truth
