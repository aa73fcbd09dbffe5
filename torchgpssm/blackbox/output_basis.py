"""A fit whose first states are the outputs themselves, from which a sampler can start."""

from dataclasses import replace

import numpy as np

from torchgpssm.blackbox import starts
from torchgpssm.blackbox.augment import with_process_noise
from torchgpssm.blackbox.evidence import fit_system
from torchgpssm.blackbox.filtering import excerpt, log_likelihood, run_filter
from torchgpssm.blackbox.system import BlackBox
from torchgpssm.data.regressions import Rows

_FITTED_ROWS, _UNITS, _WIENER_TRIES = 2000, 6, 3


@np.errstate(all="ignore")
def output_basis_fit(rows: Rows, order: int, rng: np.random.Generator) -> BlackBox | None:
    """With noise on every state and no gain; None if no fit stays finite."""
    rows, outputs, options = excerpt(rows, _FITTED_ROWS), rows.y.shape[1], []
    try:
        linear = fit_system(_in_output_basis(starts.subspace(rows, order), rows), rows, 9).system
        bent = [starts.with_features(linear, rng, _UNITS)]
        if order % outputs == 0:
            bent.append(starts.narx(rows, rng, order // outputs, _UNITS))
        for system in (linear, *(fit_system(start, rows, 24).system for start in bent)):
            fit = fit_system(with_process_noise(_in_output_basis(system, rows)), rows, 12)
            # Akaike's price for each weight, doubled: the features themselves are chosen too.
            score = (
                log_likelihood(fit.system, run_filter(fit.system, rows)) - 2 * fit.system.free.sum()
            )
            if np.isfinite(score + fit.loss):
                options.append((fit.system, score))
    except np.linalg.LinAlgError:
        pass
    return max(options, key=lambda option: option[1])[0] if options else None


@np.errstate(all="ignore")
def wiener_fit(rows: Rows, filters: int, rng: np.random.Generator) -> BlackBox | None:
    """Its states are y and then so many linear `filters` of u, with noise on each and no gain.

    A linear fit sees nothing behind a sensor that loses the sign, and this one does.
    """
    rows = excerpt(rows, _FITTED_ROWS)
    try:
        tries = [starts.wiener(rows, rng, filters, 4) for _ in range(_WIENER_TRIES)]
        best = min((fit_system(start, rows, 60) for start in tries), key=lambda fit: fit.loss)
    except np.linalg.LinAlgError:
        return None
    order = np.roll(np.eye(best.system.order), rows.y.shape[1], 0)
    # Fitted again with noise on them, the filters would drift off to follow y.
    return with_process_noise(best.system).transformed(order) if np.isfinite(best.loss) else None


def _in_output_basis(system: BlackBox, rows: Rows) -> BlackBox:
    """In states that are y, and then what each further step of y adds to those, at unit size.

    Any start thus leads to about the same coordinates, and the states are uncorrelated.
    """
    size, outputs = system.order, len(system.noise)
    x = run_filter(system, rows).states
    root = np.linalg.cholesky(x.T @ x / len(x) + 1e-9 * np.eye(size))
    views = [system.parts.output[:, :size]]
    while len(views) * outputs < size:
        views.append(views[-1] @ system.dynamics)
    directions, sizes = np.linalg.qr((np.vstack(views)[:size] @ root).T)
    hidden = (directions * np.where(sizes.diagonal() < 0, -1, 1)).T[outputs:] @ np.linalg.inv(root)
    rewritten = system.transformed(np.vstack([views[0], hidden])).copy()
    parts, free = rewritten.parts, rewritten.split(rewritten.free)
    parts.output[:], free.output[:] = np.eye(*parts.output.shape), False
    free.linear[:] = free.readout[:] = True
    return replace(rewritten, initial=system.initial)
