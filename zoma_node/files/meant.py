"""The key that was meant, where an experiment has another optimiser's word or a key in the wrong section."""

import difflib
from collections.abc import Iterator

from pydantic import BaseModel

# What each section's keys begin with. The models are given by name, since this package cannot import them.
_PREFIXES = {"Settings": "", "EstimatorSettings": "estimator.", "ProblemSettings": "problem."}
# For each key, the words that other optimisers use for it.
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
    "problem.scale_x": "x_scale typical_x cma_stds stds",
    "problem.maximize": "maximise maximizing direction",
    "problem.start_y": "y0",
    "problem.dim_x": "dim dimension",
    "problem.objective": "fun func function",
    "problem.standardize": "normalize normalise scale",
    "problem.test_fraction": "test_size",
    "problem.label_column": "label labels",
    "problem.workers": "n_jobs n_workers num_workers processes",
    "topology.nodes": "nodes",
    "topology.graph": "graph",
}
_KEYS = {word: key for key, words in _OTHER_WORDS.items() for word in words.split()}
_SURELY_A_TYPO = 0.88  # `round` is that near to `rounds`, and `bounds` is not


def meant_key(word: str, model: type[BaseModel], base: type[BaseModel]) -> str | None:
    """A remedy for the key `word`, which `model` lacks, or None if the spelling is the better guide.

    All sections' models derive from `base`.
    """
    prefix = _prefix(model)
    if prefix is None or difflib.get_close_matches(word, model.model_fields, cutoff=_SURELY_A_TYPO):
        return None
    key = _key_in_any_section(word, base) or _KEYS.get(word)
    if key is None:
        return None
    if prefix and key.startswith(prefix) and key.removeprefix(prefix) not in model.model_fields:
        return None  # it belongs to another kind of problem
    if prefix and "." not in key:
        return f"Did you mean '{key}', at the top level?"
    return f"Did you mean '{key}'?"


def _key_in_any_section(word: str, base: type[BaseModel]) -> str | None:
    """The dotted key, if some section has a key `word`. The top level comes first."""
    prefixes = [_prefix(section) for section in _derived(base) if word in section.model_fields]
    known = [prefix for prefix in prefixes if prefix is not None]
    return min(known) + word if known else None


def _prefix(model: type) -> str | None:
    for ancestor in model.__mro__:
        if ancestor.__name__ in _PREFIXES:
            return _PREFIXES[ancestor.__name__]
    return None


def _derived(model: type[BaseModel]) -> Iterator[type[BaseModel]]:
    for child in model.__subclasses__():
        yield child
        yield from _derived(child)
