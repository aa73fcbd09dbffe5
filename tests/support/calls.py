"""Every public call, on small data, for the tests that run them all in some setting."""

import importlib.util

import matplotlib.pyplot as plt
import torch
from examples import quick_fit, wavy_record

import torchgpssm as tg
from torchgpssm import plots, systems


def moments(prediction):
    return prediction.mean, prediction.variance, *prediction.interval(), prediction.sample(3)


def learning_calls(build, y, u, folder):
    """By name, each as a function. `build` makes a model."""

    def own_loop():
        learner = tg.PSAEM(build(), y, u, burn_in=1)
        for maximize in (True, False, True, True):
            learner.step(maximize, u=u)
        learner.add_experiments(y[:9], u[:9])
        state = learner.state_dict()
        learner.load_state_dict(state)
        return learner.loss(), learner.trajectory, learner.posterior(2).trajectories

    def resumed():
        path = folder / "run.pt"
        path.unlink(missing_ok=True)
        quick_fit(build(), y, u, checkpoint=path, num_iterations=2)
        return quick_fit(build(), y, u, checkpoint=path, num_iterations=3).trajectories

    def sweep(sampler):
        generator = torch.Generator(y.device).manual_seed(0)
        return sampler(build(), y[:9], y[:9], u[:9], generator=generator)

    return {
        "PSAEM": own_loop,
        "checkpoint": resumed,
        "smooth": lambda: tg.smooth(build(), y, u, num_samples=2, burn_in=1).trajectories,
        "log_prob": lambda: build().log_prob(y, y, u),
        "sample": lambda: build().sample(u[:5], num_samples=2),
        "PGAS": lambda: sweep(tg.PGAS(3)) if build().inducing is None else (),
        "BlockPGAS": lambda: sweep(tg.BlockPGAS(3, 4, inducing_points=6)),
    }


def prediction_calls(posterior, y, u, folder):
    x = posterior.trajectories[0, :4]

    def filtered(method):
        result = posterior.filter(y, u, method=method, num_particles=20)
        ahead = posterior.forecast(None, u[:3], state=result.state, num_samples=9)
        return *moments(result.one_step), result.states.mean, result.log_likelihood, *moments(ahead)

    def smoothed(method):
        before, posterior.filter_method = posterior.filter_method, method
        try:
            result = posterior.smooth(y[:7], u[:7], num_samples=3, noise=True)
        finally:
            posterior.filter_method = before
        return result.trajectories, *moments(result.outputs)

    def forecast():
        ahead = posterior.forecast(y[:-5], u, num_samples=20, num_particles=20)
        return *moments(ahead), ahead.log_prob(y[-5:]), posterior.forecast(None, u[:3]).mean

    def validate():
        check = posterior.validate(y, u, horizons=(1, 2, None))
        return check.rmse, check.coverage, check.log_density, check.cross_correlation

    def linear():
        model = posterior.linear_model(num_samples=8)
        return model.gain, model.noise, model.frequency_response([0.1, 1.0])

    def online():
        if posterior.model.inducing_points is None:
            return ()
        learner = tg.Online(posterior, memory=20)
        return *moments(learner.update(y[:3], u[:3])), learner.posterior()(x, u[:4])

    def exported():
        if not importlib.util.find_spec("casadi"):
            return ()
        model = posterior.to_casadi()
        return torch.tensor(model.step(model.start()[0], 0.5).full(), device=y.device)

    def saved():
        posterior.save(folder / "fit.pt")
        return tg.load(folder / "fit.pt", device=y.device)(x, u[:4])

    return {
        "forward": lambda: posterior(x, u[:4]),
        "transition": lambda: moments(posterior.transition(x, u[:4], noise=True)),
        "linearize": lambda: posterior.linearize(x, u[:4]),
        "particle filter": lambda: filtered("particle"),
        "gaussian filter": lambda: filtered("gaussian"),
        "particle smoother": lambda: smoothed("particle"),
        "gaussian smoother": lambda: smoothed("gaussian"),
        "log_likelihood": lambda: posterior.log_likelihood(y[:6], u[:6], num_particles=9),
        "forecast": forecast,
        "rollout": lambda: posterior.rollout(x[0], u[:3], num_samples=5),
        "simulate": lambda: posterior.simulate(u[:4], num_samples=5),
        "policy": lambda: posterior.simulate(policy=lambda y: -0.1 * y[:, -1], steps=3),
        "validate": validate,
        "step_response": lambda: moments(posterior.step_response(steps=4, num_samples=8)),
        "linear_model": linear,
        "sample_functions": lambda: posterior.sample_functions(2)(x, u[:4]),
        "summary": lambda: tuple(posterior.summary().hyperparameters.values()),
        "Online": online,
        "to_casadi": exported,
        "save and load": saved,
    }


def physical_calls(y, u):
    """On the first rows, since the torch path is slow."""
    y, u = y[:12], u[:12]
    with torch.device("cpu"):
        model = tg.Physics(
            lambda x, u, p: (u - x) / p.tau,
            {"level": lambda u, p: u[..., 0] / 10},
            {"tau": tg.Positive(2.0), "table": [0.1, 0.2]},
            input_dim=1,
            process_noise={"level": 0.1},
            noise=lambda x, u, p: tg.interp(u, [-1.0, 1.0], p.table),
            jump=lambda x, u, p: x + u / 10,
        )
    posterior = tg.fit(model.to(y.device), y, u, time=0.5, num_samples=2, progress=False)
    return {
        "physical fit": lambda: posterior.trajectories,
        "physical forecast": lambda: moments(posterior.forecast(y[:9], u, time=0.5)),
        "physical smoother": lambda: posterior.smooth(y, u, time=0.5, num_samples=2).outputs.mean,
        "physical simulate": lambda: posterior.simulate(u[:3], time=0.5, state={"level": 1.0}),
        "derived": lambda: y.new_tensor(posterior.estimates.of(lambda p: 1 / p.tau).interval()),
        "physical response": lambda: posterior.step_response(steps=3, num_samples=4).mean,
        "physical linear model": lambda: posterior.linear_model(num_samples=4).K,
    }


def drawing_calls(posterior, y, u):
    def drawn():
        axes = [
            plots.forecast(posterior.forecast(y[:-5], u), y[:-5], y[-5:]),
            plots.transition_slice(posterior),
            plots.smoothed_states(posterior),
            plots.bode(posterior.linear_model(num_samples=4))[0, 0],
        ]
        plt.close("all")
        return [torch.from_numpy(ax.lines[0].get_xydata()) for ax in axes]

    return {"plots": drawn, "systems": lambda: systems.kink().simulate(5)}


def record(device="cpu"):
    return [part.to(device) for part in wavy_record(45)]
