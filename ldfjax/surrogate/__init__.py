"""A network that predicts cost and prices, trained on the implicit gradients of `solve`."""

from ldfjax.surrogate.bounds import predict_within_bound
from ldfjax.surrogate.checks import CheckedPrediction, Doubts, check, predict_checked
from ldfjax.surrogate.evaluation import Report, evaluate, unseen_scenarios
from ldfjax.surrogate.examples import Examples, Prediction, label, price_error
from ldfjax.surrogate.model import Surrogate
from ldfjax.surrogate.step import TrainState, loss, train_step
from ldfjax.surrogate.storage import Progress, Run, load, load_run, save
from ldfjax.surrogate.training import train

__all__ = [
    "CheckedPrediction",
    "Doubts",
    "Examples",
    "Prediction",
    "Progress",
    "Report",
    "Run",
    "Surrogate",
    "TrainState",
    "check",
    "evaluate",
    "label",
    "load",
    "load_run",
    "loss",
    "predict_checked",
    "predict_within_bound",
    "price_error",
    "save",
    "train",
    "train_step",
    "unseen_scenarios",
]
