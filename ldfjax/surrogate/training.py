"""The training loop: label a page, descend on it, and keep to the budget."""

import dataclasses
import math
import time
from collections.abc import Callable, Sequence
from typing import get_args

import jax
import numpy as np
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from ldfjax import parallel
from ldfjax.errors import InputError
from ldfjax.layer import Model
from ldfjax.layer.options import has_losses
from ldfjax.network import Feeder
from ldfjax.network.sampling import Recipe
from ldfjax.network.three_phase.feeder import refuse_three_phases
from ldfjax.surrogate.calibration import MOST_SCENARIOS
from ldfjax.surrogate.checks import calibrate
from ldfjax.surrogate.data import RECENT_PAGES, Data, Page, in_chunks, rows_of
from ldfjax.surrogate.demand import require_learnable
from ldfjax.surrogate.examples import Examples, NothingFeasible, price_error
from ldfjax.surrogate.model import HIDDEN, Surrogate, require_module
from ldfjax.surrogate.packing import Progress, Run, name_of, with_test
from ldfjax.surrogate.protocol import Network
from ldfjax.surrogate.step import TrainState, train_step
from ldfjax.surrogate.storage import Checkpoints, Directory

DEFAULT_MINUTES = 2.0

_PEAK_RATE, _WARM_UP = 0.008, 0.02  # the rate rises for this share of the run, then falls to zero
_HOT_STEPS = 2000  # after so many it also falls as 1/√steps, or a long run's weights would drift
_LEG = 16  # steps between two looks at the clock
_CURVE_POINTS = 50
_CHECKPOINT_SECONDS = 20.0
_SECONDS_TO_SAVE, _SECONDS_TO_CALIBRATE = 3.0, 5.0
_STEPS_PER_MINUTE = 4000  # roughly


def train(
    feeder: Feeder,
    scenarios: Feeder | int | None = None,
    *,
    model: Model = "linear",
    network: Network | None = None,
    weights: ArrayLike | None = None,
    recipe: Recipe = "demand",
    minutes: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    shed_price: float | None = None,
    hidden: Sequence[int] = HIDDEN,
    batch_size: int = 128,
    directory: Directory | None = None,
    overwrite: bool = False,
    mesh: Mesh | None = None,
    on_progress: Callable[[Progress], None] | None = None,
) -> Run:
    """Label scenarios with the solver, train on their costs and gradients, and calibrate.

    Args:
        feeder: one scenario, which the others vary.
        scenarios: a batch of your own, of which a tenth (at most 2048) is held out for validation
            and as many for testing. Or how many to draw from `ldfjax.sample_scenarios`. By default
            fresh ones are drawn for as long as the run lasts.
        model: "linear" or "ac", as in `solve`.
        network: your own, in place of the built-in one. It is copied, and stays as it is.
        weights: how likely each of your own scenarios is.
        recipe: the distribution of drawn scenarios, as in `ldfjax.sample_scenarios`.
        minutes: the time for everything, compiling and saving included. It is 2 by default.
        steps: a number of steps in place of a time. Then a seed always gives the same model.
        seed: of the scenarios, the first weights and the minibatches.
        shed_price: let demand go unserved at this price, so that overloads can be learned.
        hidden: a width for each stage of the built-in network. All take the largest.
        batch_size: the number of examples in a step.
        directory: where to keep checkpoints and then the model. An unfinished run there resumes.
        overwrite: replace a model there, or an unfinished run with other arguments.
        mesh: split labelling and each step over these devices. Every process must make this call.
        on_progress: called with each new point of the learning curve.

    Returns:
        The model, with the record of its training.

    Raises:
        InputError: if no scenario has a solution, if `directory` holds a model or a run with other
            arguments, or if another run is writing there. Also if the feeder has soft limits,
            offers to shed load (give `shed_price`) or, in AC, demand that follows the voltage.
    """
    started = time.monotonic()
    _check(feeder, scenarios, minutes, steps, seed, shed_price, hidden, batch_size)
    shed_price = None if shed_price is None else float(shed_price)
    mesh = None if mesh is None else parallel.automatic(mesh)
    if model not in get_args(Model):
        raise InputError(f'model must be "linear" or "ac", not {model!r}.')
    require_learnable(scenarios if isinstance(scenarios, Feeder) else feeder, model)
    minutes = minutes or DEFAULT_MINUTES
    seen = (steps or minutes * _STEPS_PER_MINUTE) * batch_size / _passes(feeder, model)
    seen = min(seen, scenarios) if isinstance(scenarios, int) else seen
    data = Data(
        feeder,
        scenarios,
        weights,
        seed=seed,
        shed_price=shed_price,
        model=model,
        recipe=recipe,
        mesh=mesh,
        validate_on=int(min(seen, MOST_SCENARIOS)),  # no more than a short run trains on
    )
    settings = {
        "scenarios": data.fingerprint(),
        "steps": steps,
        "seed": seed,
        "shed_price": shed_price,
        "hidden": list(hidden),
        "batch_size": batch_size,
        # A setting that is None matches checkpoints from before it existed.
        "recipe": None if recipe == "demand" else recipe,
        "model": model if has_losses(model) else None,
        "network": None if network is None else name_of(require_module(network)),
    }
    checkpoints = Checkpoints(directory, settings, overwrite=overwrite)
    seconds = 60 * minutes - _SECONDS_TO_CALIBRATE - (directory is not None) * _SECONDS_TO_SAVE
    with checkpoints.claimed():
        run, state = checkpoints.resume(data, network) or _start(data, hidden, network)
        parallel.wait_for_all()  # or process 0 might write before another has read
        loop = _Loop(data, run, state, _Budget(steps, seconds, started, run.history), batch_size)
        _run_to_the_end(loop, checkpoints, on_progress)
        run = dataclasses.replace(loop.run, model=calibrate(loop.run.model, loop.validation))
        checkpoints.finish(run)
    parallel.wait_for_all()
    return run


def _run_to_the_end(
    loop: "_Loop", checkpoints: Checkpoints, on_progress: Callable[[Progress], None] | None
) -> None:
    keeps = checkpoints.directory is not None
    saved, shown = -math.inf, -math.inf
    try:
        while True:
            done = loop.done
            if done >= min(1, shown + 1 / _CURVE_POINTS):
                shown = done
                loop.measure()
                if on_progress:
                    on_progress(loop.run.history[-1])
            if done >= 1:
                break
            if keeps and parallel.agree(time.monotonic() > saved + _CHECKPOINT_SECONDS):
                checkpoints.keep(loop.measure(), loop.state)
                saved = time.monotonic()
            loop.advance()
    except KeyboardInterrupt:
        if keeps:
            checkpoints.keep(loop.measure(), loop.state)
        raise


def _start(data: Data, hidden: Sequence[int], network: Network | None) -> tuple[Run, TrainState]:
    first = data.page(0)
    if first.infeasible == first.scenarios:
        raise NothingFeasible(
            f"None of the first {first.scenarios} training scenarios has a solution. "
            "`ldfjax diagnose` names the limits at fault, and with a price for shedding load "
            "(--shed-load, or shed_price=) training can run through overloads."
        )
    model = Surrogate.create(
        data.feeder,
        first.examples,
        inputs=data.inputs,
        hidden=hidden,
        seed=data.seed,
        recipe=data.recipe,
        network=network,
    )
    return with_test(Run(model=model, seed=data.seed), data.test), TrainState.create(model)


class _Budget:
    """Tells which share of a run is done, by its steps or else by the clock."""

    def __init__(
        self, steps: int | None, seconds: float, started: float, history: Sequence[Progress]
    ) -> None:
        spent = history[-1].seconds if history else 0.0
        self._done_before = history[-1].done if history else 0.0
        self._steps, self._seconds, self._origin = steps, seconds, started - spent
        self._first_step: float | None = None

    def elapsed(self) -> float:
        return time.monotonic() - self._origin

    def steps_left(self, steps: int) -> float:
        return math.inf if self._steps is None else self._steps - steps

    def done(self, steps: int, *, compiled: bool = True) -> float:
        if self._steps is not None:
            # By whole legs, so that a run interrupted within one resumes at the same rate.
            return 1.0 if steps == self._steps else steps // _LEG * _LEG / self._steps
        if not compiled:
            return self._done_before
        # Compilation takes no part of the learning rate's schedule.
        now = self.elapsed()
        self._first_step = self._first_step or now
        left = self._seconds - self._first_step
        share = min(1, (now - self._first_step) / left) if left > 0 else 1
        return parallel.agree(1 - (1 - self._done_before) * (1.0 - share))


class _Loop:
    """The state of a run. Which examples a step sees depends only on the seed and its number."""

    def __init__(
        self, data: Data, run: Run, state: TrainState, budget: _Budget, batch_size: int
    ) -> None:
        self.run, self.state = run, state
        self.done = budget.done(int(state.steps), compiled=False)
        self._data, self._budget, self._batch_size = data, budget, batch_size
        examples = _passes(data.feeder, data.model) * data.page_size
        self._steps_per_page = _LEG * math.ceil(examples / (_LEG * batch_size))
        self.validation = data.validation()
        self._samples = data.training_sample(), self.validation.select(slice(data.page_size // 4))

    def advance(self) -> None:
        """Take the steps up to the end of the current leg."""
        steps = int(self.state.steps)
        number = steps // self._steps_per_page
        newest = self._data.page(number)
        random = np.random.default_rng([self._data.seed, steps // _LEG])
        # Many passes over one page in a row would learn it by heart.
        page = self._data.page(number - int(random.integers(min(number + 1, RECENT_PAGES))))
        batches = random.choice(len(page.probability), (_LEG, self._batch_size), p=page.probability)
        for index in batches[steps % _LEG :][: int(min(_LEG, self._budget.steps_left(steps)))]:
            self._step(page.examples.select(index), newest, steps)
            steps += 1
        self.done = self._budget.done(int(self.state.steps))

    def measure(self) -> Run:
        """Add the present to the learning curve, and return the run so far."""
        model, steps = jax.device_put(jax.device_get(self.state.model)), int(self.state.steps)
        errors = (_error(model, examples) for examples in self._samples)
        point = Progress(steps, self._budget.elapsed(), self.done, *errors)
        earlier = tuple(other for other in self.run.history if other.steps < steps)
        self.run = dataclasses.replace(self.run, model=model, history=(*earlier, point))
        return self.run

    def _step(self, examples: Examples, newest: Page, steps: int) -> None:
        rate = np.float32(_learning_rate(self.done, steps))
        state, _ = train_step(self.state, examples, rate, mesh=self._data.mesh)
        run = self.run
        if steps % self._steps_per_page == 0:
            counts = run.scenarios + newest.scenarios, run.infeasible + newest.infeasible
            run = dataclasses.replace(run, scenarios=counts[0], infeasible=counts[1])
        self.state, self.run = state, run


def _passes(feeder: Feeder, model: Model) -> int:
    """How often an example is used: the dearer its label, the more often."""
    work = len(feeder.bus_ids) * (3 if has_losses(model) else 1)
    return int(np.clip(round(math.sqrt(work) / 2), 4, 16))


def _learning_rate(done: float, steps: int) -> float:
    cooling = math.sqrt(_HOT_STEPS / max(steps, _HOT_STEPS))
    return _PEAK_RATE * min(1, done / _WARM_UP + 0.01) * (1 - done) * cooling


def _error(model: Surrogate, examples: Examples) -> float:
    rows = rows_of(examples.scenarios, model.feeder, model.inputs, model=model.model)
    return price_error(in_chunks(model, model.feeder, rows), examples)


def _check(
    feeder: Feeder,
    scenarios: Feeder | int | None,
    minutes: float | None,
    steps: int | None,
    seed: int,
    shed_price: float | None,
    hidden: Sequence[int],
    batch_size: int,
) -> None:
    for given in feeder, scenarios:
        refuse_three_phases("surrogate.train", given)
    if not isinstance(feeder, Feeder) or feeder.batch_shape:
        raise InputError("train needs a Feeder of one scenario. Pass a batch as `scenarios`.")
    feeder.validate()
    if minutes is not None and steps is not None:
        raise InputError("Give minutes or steps, but not both.")
    for name, number in [("minutes", minutes), ("shed_price", shed_price)]:
        if number is not None and not 0 < number < math.inf:
            raise InputError(f"{name} must be a positive number, not {number}.")
    counts = [("steps", steps), ("batch_size", batch_size), *(("hidden", n) for n in hidden)]
    for name, count in counts + [("scenarios", scenarios)] * (not isinstance(scenarios, Feeder)):
        if count is not None and not (isinstance(count, int) and count > 0):
            raise InputError(f"{name} must be a positive whole number, not {count!r}.")
    if not (isinstance(seed, int) and seed >= 0):
        raise InputError(f"seed must be a whole number, zero or more, not {seed!r}.")
