"""The group totals that estimates are controlled to."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsae.data.errors import InputError, counted, listed
from torchsae.data.grid import Grid
from torchsae.data.survey import SurveyData
from torchsae.models.fay_herriot.rows import lay_out, name_rows
from torchsae.results.analytic import Control
from torchsae.results.structured import sum_by


def controlling_groups(
    data: SurveyData, grid: Grid, rows: pd.DataFrame, control: bool | str, notes: list[str]
) -> list[str]:
    """The groups chosen by the `control` option. Counts the rows of the others in a note."""
    of_groups = rows["area"][grid.area_positions(rows["area"]) < 0]
    published = sorted(of_groups.unique())
    prefix = "" if control is True else str(control)
    groups = [] if control is False else [code for code in published if code.startswith(prefix)]
    if control is not False and not groups:
        raise InputError(
            f"model.control={control} matches no group with a single-year row in "
            f"{data.source('estimates')}. Groups that have one: {listed(published) or 'none'}."
        )
    members = _members(data, groups)
    if (repeated := members["area"].duplicated(keep=False)).any():
        area = members["area"][repeated].iloc[0]
        raise InputError(
            f"{data.source('membership')}: area {area} is in "
            f"{' and '.join(members['group'][members['area'] == area])}, and can be controlled to "
            "one total only. Set model.control to the start of the groups' codes, such as state."
        )
    if unused := int((pd.Index(groups, dtype=str).get_indexer(pd.Index(of_groups)) < 0).sum()):
        notes.append(
            f"Left out {counted(unused, 'single-year row')} of groups: the Fay-Herriot model "
            "uses a group's rows only when model.control names it."
        )
    return groups


def control_totals(
    data: SurveyData,
    grid: Grid,
    rows: pd.DataFrame,
    groups: list[str],
    estimate: Tensor,
    notes: list[str],
) -> Control:
    """Lay out the groups' rows. A last block, with no total, holds the areas outside them all.

    Args:
        estimate: (series, periods, areas), on the CPU. Only its signs and gaps matter.
    """
    members = _members(data, groups)
    block = np.full(len(grid.areas), len(groups))
    block[grid.area_positions(members["area"])] = pd.Index(groups).get_indexer(
        pd.Index(members["group"])
    )
    totals = lay_out(rows, grid, groups)
    sums = sum_by(estimate, torch.from_numpy(block), len(groups) + 1)[..., :-1].numpy()
    given = ~np.isnan(totals.estimate)
    if (opposed := totals.estimate * sums <= 0).any():
        raise InputError(
            f"{data.locate('estimates', totals.row[opposed].min())}: estimates are controlled by "
            "a ratio, so this total and the sum of its areas must have one sign and not be 0."
        )
    if (partial := given & np.isnan(sums)).any():
        notes.append(
            f"Not controlled to {counted(partial.sum(), 'total')} "
            f"({name_rows(data, totals.row[partial])}): some of the group's areas have no estimate."
        )
    if (exact := given & np.isnan(totals.variance)).any():
        notes.append(
            f"Took {counted(exact.sum(), 'total')} with no variance as exact "
            f"({name_rows(data, totals.row[exact])})."
        )
    padding = (0, 0), (0, 0), (0, 1)
    total = np.pad(np.where(partial, np.nan, totals.estimate), padding, constant_values=np.nan)
    variance = np.pad(np.nan_to_num(totals.variance), padding)
    if free := int(np.isnan(total)[..., block].sum()):
        notes.append(f"Left {counted(free, 'estimate')} uncontrolled, for want of a group total.")
    return Control(torch.from_numpy(block), torch.from_numpy(total), torch.from_numpy(variance))


def _members(data: SurveyData, groups: list[str]) -> pd.DataFrame:
    position = pd.Index(groups, dtype=str).get_indexer(pd.Index(data.membership["group"]))
    return data.membership[position >= 0]
