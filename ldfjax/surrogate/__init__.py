"""A network that predicts cost, prices and dispatch, trained on the gradients of `solve`."""

from ldfjax.surrogate import _flax  # noqa: F401 (before anything imports Flax)
from ldfjax.surrogate.checks import CheckedPrediction, Doubts, calibrate, check, predict_checked
from ldfjax.surrogate.evaluation import evaluate, unseen_scenarios
from ldfjax.surrogate.examples import Examples, Prediction, label, price_error
from ldfjax.surrogate.model import Surrogate
from ldfjax.surrogate.packing import Progress, Run
from ldfjax.surrogate.protocol import Estimate, Network
from ldfjax.surrogate.report import Report
from ldfjax.surrogate.step import TrainState, loss, train_step
from ldfjax.surrogate.storage import load, load_run, save
from ldfjax.surrogate.training import train

__all__ = [
    "CheckedPrediction",
    "Doubts",
    "Estimate",
    "Examples",
    "Network",
    "Prediction",
    "Progress",
    "Report",
    "Run",
    "Surrogate",
    "TrainState",
    "calibrate",
    "check",
    "evaluate",
    "label",
    "load",
    "load_run",
    "loss",
    "predict_checked",
    "price_error",
    "save",
    "train",
    "train_step",
    "unseen_scenarios",
]
