"""One group's rows, in the order of the layout."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from pyro_sshmc.messages import listing
from pyro_sshmc.ordinal.items import Items, Survey, read_new_rows
from pyro_sshmc.ordinal.layout import Layout
from pyro_sshmc.tables.frames import as_table
from pyro_sshmc.tables.missing import MissingCodes


class Sample(NamedTuple):
    """The responses and the covariates of some rows."""

    layout: Layout
    answers: Tensor  # rows × responses: a category from zero or a number, and NaN where missing
    covariates: Tensor  # rows × covariates

    def take(self, rows: Tensor) -> "Sample":
        """Some of the rows."""
        return Sample(self.layout, self.answers[rows], self.covariates[rows])

    def spreads(self) -> dict[str, float]:
        """Each numeric column's standard deviation, and one for an ordinal response."""
        layout, columns = self.layout, torch.cat([self.answers, self.covariates], 1)
        deviations = (columns - columns.nanmean(0)).square().nanmean(0).sqrt()
        deviations[layout.ordinal] = 1.0
        return dict(zip(map(str, layout.responses + layout.covariates), deviations.tolist(), strict=True))

    def covariate_moments(self) -> tuple[Tensor, Tensor]:
        """The covariates' means and covariance."""
        centred = self.covariates - self.covariates.mean(0)
        return self.covariates.mean(0), centred.T @ centred / (len(centred) - 1)


def sample_of_items(items: Items) -> Sample:
    """A sample in which every column is ordinal."""
    answers = _categories(items)
    return Sample(Layout(items.names, items.sizes, [], answers.device), answers, answers[:, :0])


class Source(NamedTuple):
    """The rows of a table that a model reads, with what it takes to read others in the same way."""

    survey: Survey
    index: pd.Index
    group: str | None
    missing_codes: MissingCodes

    def sample(self, responses: Sequence[Hashable], covariates: list[str]) -> Sample:
        """All groups' rows. An ordinal column among the covariates counts its categories from one."""
        items, numbers = self.survey.items, self.survey.numbers
        names, sizes = (
            items.names + self.survey.numeric_names,
            dict(zip(items.names, items.sizes, strict=True)),
        )
        columns = torch.cat([_categories(items), numbers], 1)
        layout = Layout(responses, [sizes.get(name, 0) for name in responses], covariates, columns.device)
        answers, given = (
            columns[:, [names.index(name) for name in part]] for part in (responses, covariates)
        )
        return Sample(layout, answers, given + columns.new_tensor([name in sizes for name in covariates]))

    def read(self, data: Any) -> "Source":
        """Every row of another table, coded as these are."""
        table, device = as_table(data)[0], self.survey.groups.device
        survey = read_new_rows(table, device, self.survey, self.missing_codes, self.group)
        return self._replace(survey=survey, index=table.index)


def _categories(items: Items) -> Tensor:
    return items.codes.double().where(items.codes < items.width, torch.nan)


def check_sample(sample: Sample) -> None:
    """Refuse columns from which the statistics cannot be estimated."""
    layout = sample.layout
    _check_covariates(layout.covariates, sample.covariates, "")
    for j, name in enumerate(layout.responses):
        answered = ~sample.answers[:, j].isnan()
        if not answered.all():
            _check_covariates(layout.covariates, sample.covariates[answered], f" where {name!r} is answered")
        if not layout.sizes[j] and len(values := sample.answers[answered, j].unique()) < 3:
            raise ValueError(
                f"The numeric column {name!r} has only the values {listing(values.tolist()) or 'NaN'}, too few "
                "for a mean and a variance with standard errors. Name it in ordered=, or leave it out."
            )


def _check_covariates(names: list[str], values: Tensor, where: str) -> None:
    if not names:
        return
    constant = (values == values[:1]).all(0).tolist()
    if any(constant):
        raise ValueError(
            f"The covariate {names[constant.index(True)]!r} is constant{where}, so it has no effect to "
            "estimate. Leave it out."
        )
    centred = values - values.mean(0)
    unit = centred / torch.linalg.vector_norm(centred, dim=0)
    spectrum, directions = torch.linalg.eigh(unit.T @ unit)
    involved = directions[:, spectrum < 1e-10].square().sum(1) > 1e-8
    if involved.any():
        raise ValueError(
            f"The covariates {listing(repr(names[k]) for k in involved.nonzero()[:, 0].tolist())} are "
            f"collinear{where}: one can be made from the others and a constant. Leave one out; of a set of "
            "dummy columns, leave out the reference level's."
        )
