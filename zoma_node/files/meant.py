"""The key that was meant, where an experiment has another optimiser's word or a key in the wrong section."""

import difflib
from collections.abc import Iterator

from pydantic import BaseModel

# By the name of the section's model, since those are defined above this package.
_PREFIXES = {"Settings": "", "EstimatorSettings": "estimator.", "ProblemSettings": "problem."}
_OTHER_WORDS = {
    "step_x": "lr learning_rate step steps step_size stepsize eta lr_x",
    "step_y": "lr_y",
    "rounds": "maxiter max_iter max_iters max_iterations iterations iters n_iter niter epochs max_steps",
    "max_calls": "maxfev maxfun maxfevals maxeval max_evals max_nfev budget n_calls n_trials",
    "tolerance": "tol ftol xtol gtol atol rtol tolfun tolx",
    "seed": "random_state random_seed",
    "dtype": "precision",
    "estimator.smoothing": "sigma sigma0 mu eps epsilon",
    "estimator.batch": "batch_size popsize",
    "problem.constraint_x": "bounds constraint constraints lower upper lb ub",
    "problem.start_x": "x0 init start initial_point",
    "problem.start_y": "y0",
    "problem.dim_x": "dim dimension",
    "problem.objective": "fun func function",
    "problem.standardize": "normalize normalise scale",
    "problem.test_fraction": "test_size",
    "problem.label_column": "label labels",
    "topology.nodes": "nodes workers n_jobs",
    "topology.graph": "graph",
}
_KEYS = {word: key for key, words in _OTHER_WORDS.items() for word in words.split()}
_SURELY_A_TYPO = 0.88  # `round` is that near to `rounds`, and `bounds` is not


def meant_key(word: str, model: type[BaseModel], base: type[BaseModel]) -> str | None:
    """A remedy, or None if the spelling is the better guide. All sections' models derive from `base`."""
    here = _prefix(model)
    if here is None or difflib.get_close_matches(word, model.model_fields, cutoff=_SURELY_A_TYPO):
        return None
    prefixes = [
        prefix
        for each in _derived(base)
        if word in each.model_fields and (prefix := _prefix(each)) is not None
    ]
    if (key := min(prefixes) + word if prefixes else _KEYS.get(word)) is None:
        return None
    if here and key.startswith(here) and key.removeprefix(here) not in model.model_fields:
        return None  # it belongs to another kind of problem
    return f"Did you mean '{key}'{', at the top level' if here and '.' not in key else ''}?"


def _prefix(model: type) -> str | None:
    return next((_PREFIXES[each.__name__] for each in model.__mro__ if each.__name__ in _PREFIXES), None)


def _derived(model: type[BaseModel]) -> Iterator[type[BaseModel]]:
    for child in model.__subclasses__():
        yield child
        yield from _derived(child)
