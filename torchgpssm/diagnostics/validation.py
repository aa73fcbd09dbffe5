"""How well a posterior predicts new data, and what to do next."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgpssm.arguments import whole_number
from torchgpssm.data.frames import pandas_for
from torchgpssm.data.record import Record, column_moments, numbered
from torchgpssm.data.residuals import Correlations, correlations
from torchgpssm.data.times import Clock, Times
from torchgpssm.diagnostics.advice import Advice, advice_for
from torchgpssm.linalg import piece_size, require_finite
from torchgpssm.prediction.filtering import FilterState, one_step, passes, with_earlier_inputs
from torchgpssm.prediction.forecasting import predict, predict_after, start_at
from torchgpssm.prediction.member import Filtering
from torchgpssm.prediction.mixture import Mixture
from torchgpssm.prediction.prediction import Prediction

# Sample paths from each row, whose Monte Carlo error adds 0.4% to an RMSE; and for a free run.
_PATHS, _FREE_PATHS = 128, (64, 512)
_LONGEST_WARM_UP = 25
# Far ahead, a right model of a chaotic or undriven system is as good as a constant, but for chance.
_WORSE_THAN_FLAT = 1.2


@dataclass(frozen=True, repr=False)
class Validation:
    """What `Posterior.validate` found, for H horizons, P outputs, U inputs and L lags.

    Attributes:
        horizons: steps ahead; None is a free run.
        rmse, fit, coverage: (H, P). fit is 1 − RMSE / sd(y), and coverage that of the 95% band.
        log_density: (H,) the mean over the rows.
        naive_rmse: (H, P) of repeating the last measurement; for a free run, the training mean.
        autocorrelation: (L, P) of the one-step residuals, at lags 1 to L.
        cross_correlation: (2L + 1, P, U) of those with u[t − lag], at lags −L to L.
        autocorrelation_bound, cross_correlation_bound: (P,) and (P, U); if there is no
            correlation, 95% of the values lie within ± these.
        y: (T, P), as given.
        mean, low, high: (H, T, P) the predictions and their 95% band; NaN where there is none.
        advice: at most three sentences, and none if nothing is amiss.
    """

    horizons: tuple[int | None, ...]
    rmse: Tensor
    fit: Tensor
    coverage: Tensor
    log_density: Tensor
    naive_rmse: Tensor
    autocorrelation: Tensor
    autocorrelation_bound: Tensor
    cross_correlation: Tensor
    cross_correlation_bound: Tensor
    y: Tensor
    mean: Tensor
    low: Tensor
    high: Tensor
    advice: tuple[str, ...]
    names: tuple[str, ...]
    input_names: tuple[str, ...]
    times: Times | None
    clock: Clock | None
    time_name: str = ""

    def to_frame(self) -> Any:
        """A pandas frame of the scores, with a row for each output and horizon.

        Its index is (output, ahead), and its columns are rmse, naive_rmse, fit, coverage and
        log_density. The last is of all the outputs together. `pd.concat` compares several models.
        """
        pd = pandas_for("to_frame")
        scores = {name: getattr(self, name) for name in ("rmse", "naive_rmse", "fit", "coverage")}
        scores["log_density"] = self.log_density[:, None].expand_as(self.rmse)
        index = pd.MultiIndex.from_product(
            [self.names, [*map(ahead, self.horizons)]], names=["output", "ahead"]
        )
        return pd.DataFrame({k: v.T.flatten().cpu().numpy() for k, v in scores.items()}, index)

    def __repr__(self) -> str:
        width = max(6, *map(len, self.names))
        lines = [f"{'Output':{width}}  Ahead           RMSE  Naive RMSE     Fit  In 95% band"]
        for p, name in enumerate(self.names):
            lines += [
                f"{'' if h else name:{width}}  {ahead(horizon):9} {self.rmse[h, p]:10.4g}  "
                f"{self.naive_rmse[h, p]:10.4g} {self.fit[h, p]:7.1%} {self.coverage[h, p]:12.0%}"
                for h, horizon in enumerate(self.horizons)
            ]
        pairs = zip(self.horizons, self.log_density.tolist(), strict=True)
        lines.append("Log-density per row: " + ", ".join(f"{ahead(h)} {v:.3g}" for h, v in pairs))
        fine = "Nothing is amiss on this data, so the model can be used for inputs like these."
        return "\n".join([*lines, "", *(self.advice or [fine])])


def ahead(horizon: int | None) -> str:
    return "free run" if horizon is None else f"{horizon} step{'s' * (horizon > 1)}"


def validate_record(
    mixture: Mixture,
    record: Record,
    given: Sequence[int | None] | int | None,
    how: Filtering,
    state: FilterState | None,
    made_by: str,
) -> Validation:
    listed = np.atleast_1d(np.array(given, object)).tolist()
    horizons = tuple(h if h is None else whole_number(h, "horizons", 1) for h in listed)
    if not horizons:
        raise ValueError("horizons is empty. Give some, such as (1, 10, None).")
    wanted = list(dict.fromkeys([1, *horizons]))
    tables = [_predicted(mixture, part, wanted, how, state) for part in record.experiments()]
    table, y = torch.cat(tables, 2), record.measured
    residuals = y - table[0, 0]
    mean, low, high, density, naive = table[:, [wanted.index(h) for h in horizons]]
    scored = mean.isfinite() & record.observed
    for horizon, rows in zip(horizons, scored, strict=True):
        if not rows.any():
            raise ValueError(
                f"No experiment has a measured row to score at {ahead(horizon)}. Give a longer "
                "record, or shorter horizons."
            )

    def average(values: Tensor) -> Tensor:
        return values.where(scored, torch.nan).nanmean(1)

    rmse, naive_rmse = (average((y - guess).square()).sqrt() for guess in (mean, naive))
    spread = torch.stack([column_moments(y.where(rows, torch.nan))[1] for rows in scored])
    coverage = average(((low <= y) & (y <= high)).to(y))
    found = correlations(residuals, record.u, record.first.cumsum(0))
    names = numbered(record.schema.outputs.names, "y", y.shape[1])
    input_names = numbered(record.schema.inputs.coded_names, "u", record.u.shape[1])
    advice = advice_for(made_by, mixture.first.model)
    sentences = [
        *_on_scores(horizons, rmse / naive_rmse, coverage, scored.sum(1), names, advice),
        *_against_a_constant(horizons, rmse / spread, names),
        *_on_residuals(found, names, input_names, advice),
    ]
    return Validation(
        horizons,
        rmse,
        1 - rmse / spread,
        coverage,
        density[..., 0].where(scored.any(-1), torch.nan).nanmean(1),
        naive_rmse,
        found.auto.to(y),
        found.auto_bound.to(y),
        found.cross.to(y),
        found.cross_bound.to(y),
        record.picked(y),
        record.picked(mean),
        record.picked(low),
        record.picked(high),
        tuple(sentences[:3]),
        names,
        input_names,
        record.times,
        record.schema.clock,
        record.schema.time_name,
    )


def _predicted(
    mixture: Mixture,
    record: Record,
    horizons: list[int | None],
    how: Filtering,
    state: FilterState | None,
) -> Tensor:
    """(5, H, T, P) mean, low, high, log-density and naive guess."""
    y, length, device = record.measured, len(record), record.y.device
    table = y.new_full((5, len(horizons), *y.shape), torch.nan)
    warm = min(max(length // 10, 1), _LONGEST_WARM_UP) + min(mixture.memory - 1, length // 2)
    warm = 0 if state is not None or mixture.first.is_told_its_start else warm
    rows, generator = torch.arange(length, device=device), how.generator
    u = with_earlier_inputs(record.drive, state, mixture)
    steps = [h for h in horizons if h is not None and 1 < h <= length - max(warm, 1)]
    count = min(max(2**22 // y.numel(), _FREE_PATHS[0]), _FREE_PATHS[1])

    def enter(prediction: Prediction, targets: Tensor, columns: Tensor | int) -> None:
        require_finite(prediction.mean, "A forecast of this data")
        density = prediction.log_prob(y[targets.clamp_max(length - 1)])[:, None]
        values = torch.stack(
            [prediction.mean, *prediction.interval(), density.expand_as(prediction.mean)]
        )
        inside = (targets >= warm) & (targets < length)
        table[
            :4, torch.as_tensor(columns, device=device).expand_as(targets)[inside], targets[inside]
        ] = values[:, inside]

    for done in passes(mixture, record, how, state):
        here = rows[done.start :][: len(done.record)]
        enter(one_step(mixture, done), here, 0)
        origins = here[max(0, warm - 1 - done.start) :] - done.start
        reach = max([16, *steps])
        each = max(reach * member.path_width + member.numbers_a_path for member in mixture.members)
        # A CPU's pieces suit its cache, and all must fit in memory.
        size = min(piece_size(_PATHS * reach, y, 2**18), piece_size(_PATHS * each, y, 2**24))
        for part in origins.split(size) if steps and len(origins) else ():
            columns, distances = rows.new_tensor([[horizons.index(h), h] for h in steps]).T
            forecast = predict_after(mixture, done, part, u, steps, _PATHS, generator)
            enter(
                forecast,
                (done.start + part + distances[:, None]).flatten(),
                columns.repeat_interleave(len(part)),
            )
        if None in horizons and done.start < warm <= done.start + len(here) and warm < length:
            run = list(range(1, length - warm + 1))
            forecast = predict_after(mixture, done, origins[:1], u, run, count, generator)
            enter(forecast, rows[warm:], horizons.index(None))
    if None in horizons and not warm:
        start = start_at(state, mixture)
        forecast = predict(mixture, start, u[:, None], slice(None), count, generator)
        enter(forecast, rows, horizons.index(None))
    latest = record.y.gather(0, torch.where(record.observed, rows[:, None], 0).cummax(0).values)
    for column, horizon in enumerate(horizons):
        usual = mixture.first.y.mean
        table[4, column] = usual if horizon is None else latest[(rows - horizon).clamp_min(0)]
        # No reading lies so far before the first rows.
        table[4, column, : min(horizon or 0, length - 1)] = torch.nan
    return table


def _on_scores(
    horizons: tuple[int | None, ...],
    against_naive: Tensor,
    coverage: Tensor,
    counts: Tensor,
    names: tuple[str, ...],
    advice: Advice,
) -> list[str]:
    """Errors k steps ahead last about k rows, so a record holds few independent ones."""
    spans = counts.new_tensor([h or counts.max() // 4 + 1 for h in horizons])[:, None]
    chance, sentences = (spans / counts.clamp_min(1)).sqrt(), []
    loss = (against_naive - 1.1 - chance).nan_to_num(0.0, 0.0)
    if loss.max() > 0:
        h, p = divmod(int(loss.argmax()), len(names))
        sentences.append(
            f"A naive forecast of {names[p]} is clearly better ({ahead(horizons[h])}): "
            f"{advice.richer_model}."
        )
    shortfall = (0.88 - 0.7 * chance - coverage).nan_to_num(0.0)
    if shortfall.max() > 0:
        h, p = divmod(int(shortfall.argmax()), len(names))
        sentences.append(
            f"The 95% band holds only {coverage[h, p]:.0%} of {names[p]} ({ahead(horizons[h])}): "
            f"{advice.wider_band}."
        )
    return sentences


def _against_a_constant(
    horizons: tuple[int | None, ...], ratios: Tensor, names: tuple[str, ...]
) -> list[str]:
    """However few the rows are, and however wide the band is."""
    if (ratios := ratios.nan_to_num(0.0)).max() <= _WORSE_THAN_FLAT:
        return []
    h, p = divmod(int(ratios.argmax()), len(names))
    return [
        f"The error in {names[p]} ({ahead(horizons[h])}) is {ratios.max():.2g} times its own "
        "standard deviation in these rows, so the fit is negative: the forecast's mean does not "
        "follow changes as small as these."
    ]


def _on_residuals(
    found: Correlations, names: tuple[str, ...], inputs: tuple[str, ...], advice: Advice
) -> list[str]:
    sentences = []
    if missed := found.missed_input():
        sentences.append(
            f"The errors still follow {inputs[missed[0]]}, most at a lag of {missed[1]}: "
            f"{advice.other_input}."
        )
    if (output := found.coloured_output()) is not None:
        sentences.append(
            f"The one-step errors in {names[output]} are autocorrelated: {advice.richer_model}."
        )
    return sentences
