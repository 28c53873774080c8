"""A scikit-learn regressor as an emulator."""

import inspect
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from histmatch._errors import InputError, InputTypeError
from histmatch._types import Floats
from histmatch.emulators._protocol import as_points, as_runs, check_finite

_BLOCK = 4096
_PROBES = 256


@dataclass(eq=False)
class ScikitLearn:
    """An emulator made from a scikit-learn regressor that says how sure it is.

    Parameters
    ----------
    regressor
        One with ``predict(X, return_std=True)``; or a random forest, extra trees or bagging, whose
        variance is that between its members, with a floor where they happen to agree. It may end a
        pipeline, or be tuned by a search such as `GridSearchCV`. A clone is fitted, with 0 for any
        `random_state` that is None.
    """

    regressor: Any
    _model: Any = field(default=None, init=False, repr=False)
    _dim: int = field(default=0, init=False, repr=False)
    _floor: float = field(default=0.0, init=False, repr=False)

    def __post_init__(self) -> None:
        given = self.regressor
        if isinstance(given, type):
            raise InputTypeError(
                f"regressor must be an instance: write {given.__name__}(), with brackets."
            )
        if not (hasattr(given, "fit") and hasattr(given, "get_params")):
            raise InputTypeError(f"regressor must be a scikit-learn regressor; got {given!r}.")
        _check_gives_spread(_unwrap(given)[1])

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit a clone of the regressor to the runs as they are, and return this emulator."""
        from sklearn.base import clone

        inputs, outputs = as_runs(X, y)
        if len(outputs) < 2:
            raise InputError(f"too few runs: got {len(outputs)}, need 2.")
        model = clone(self.regressor)
        # A stored study is fitted again when it is opened, and must come out the same.
        unseeded = [
            name
            for name, value in model.get_params().items()
            if name.rpartition("__")[2] == "random_state" and value is None
        ]
        model.set_params(**dict.fromkeys(unseeded, 0))
        model.fit(inputs.copy(), outputs.copy())  # steps with copy=False write to their arguments
        _check_gives_spread(_unwrap(model)[1])  # a search may have chosen another regressor
        self._model = model
        self._dim = inputs.shape[1]
        self._floor = 0.0
        if _is_bagged(_unwrap(model)[1]):
            # Near a run every tree may give that run's value, which does not make it exact.
            pairs = np.random.default_rng(0).integers(len(inputs), size=(2, _PROBES))
            self._floor = float(np.quantile(self.predict(inputs[pairs].mean(axis=0))[1], 0.1))
        return self

    def predict(self, X: ArrayLike) -> tuple[Floats, Floats]:
        """Return the mean and the variance at each row of `X`."""
        if self._model is None:
            raise InputError("this ScikitLearn has not been fitted; call fit(X, y) first.")
        points = as_points(X, self._dim)
        check_finite("X", points)
        steps, last = _unwrap(self._model)
        mean = np.empty(len(points))
        variance = np.empty(len(points))
        for start in range(0, len(points), _BLOCK):
            rows = slice(start, start + _BLOCK)
            features = points[rows].copy()
            for step in steps:
                features = step.transform(features)
            mean[rows], variance[rows] = _moments(last, features)
        return mean, np.maximum(variance, self._floor)


def _unwrap(model: Any) -> tuple[list[Any], Any]:
    """Return the transformers and the regressor inside any nesting of pipelines and searches."""
    from sklearn.pipeline import Pipeline

    if isinstance(model, Pipeline):
        *before, last = (step for _, step in model.steps)
        steps, last = _unwrap(last)
        return [step for step in before if hasattr(step, "transform")] + steps, last
    if getattr(model, "refit", False) and hasattr(model, "estimator"):
        return _unwrap(getattr(model, "best_estimator_", model.estimator))
    return [], model


def _is_bagged(model: Any) -> bool:
    """Boosted models have members too, but theirs are corrections, not rival predictions."""
    from sklearn.ensemble import BaggingRegressor, ExtraTreesRegressor, RandomForestRegressor

    return isinstance(model, BaggingRegressor | ExtraTreesRegressor | RandomForestRegressor)


def _takes_return_std(model: Any) -> bool:
    return hasattr(model, "predict") and "return_std" in inspect.signature(model.predict).parameters


def _check_gives_spread(model: Any) -> None:
    name = type(model).__name__
    if _takes_return_std(model):
        return
    if not _is_bagged(model):
        raise InputTypeError(
            f"{name} gives no standard deviation, and without one nothing can be ruled out safely. "
            "Use a regressor with predict(X, return_std=True) or a forest, or bag this one: "
            f"BaggingRegressor({name}(...), n_estimators=30)."
        )
    if model.n_estimators < 2:
        raise InputError(f"{name} needs several members to have a spread; raise n_estimators.")


def _moments(model: Any, features: Any) -> tuple[Floats, Floats]:
    if _takes_return_std(model):
        mean, sd = model.predict(features, return_std=True)
        return np.ravel(mean), np.ravel(sd) ** 2
    features = features.to_numpy() if hasattr(features, "to_numpy") else features
    seen = getattr(model, "estimators_features_", [slice(None)] * len(model.estimators_))
    members = zip(model.estimators_, seen, strict=True)
    guesses = np.array([np.ravel(member.predict(features[:, own])) for member, own in members])
    return guesses.mean(axis=0), guesses.var(axis=0, ddof=1)
