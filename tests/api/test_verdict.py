"""A run says how it went. The truth here is where each problem's solution lies."""

import numpy as np
import pytest

import zoma


def bowl(x, y, sample, node):
    return ((x - 1) ** 2).sum()


def noisy(x, y, sample, node):
    return ((x - 1 - np.random.default_rng(sample).normal(size=len(x))) ** 2).sum() / 2


def spiral(x, y, sample, node):
    return x @ y


def dirac_gan(x, y, sample, node):
    return -np.logaddexp(0, x @ y)


def rising(x, y, sample, node):
    return x @ x / 2 - ((y - 3) ** 2).sum()


def count(x, y, sample, node):
    return float((x < 1).sum())


def rounded(x, y, sample, node):
    return round(float(10 * ((x - 1.03) ** 2).sum() + 3), 2)


def balanced(x, y, sample, node):
    return ((x - (node - 0.5)) ** 2).sum()


def fragile(x, y, sample, node):
    return np.nan if sample % 6 == 0 else bowl(x, y, sample, node)


GAME = {"dim_y": 1, "start_x": 1, "start_y": 1}


def experiment(objective, problem=None, **settings):
    problem = {"objective": objective, "dim_x": 1} | (problem or {})
    return zoma.Experiment(
        {"topology": {"nodes": 2, "graph": "ring"}, "rounds": 200}, problem=problem, **settings
    )


@pytest.mark.parametrize(
    ("objective", "problem", "settings", "verdict"),
    [
        (bowl, {}, {"rounds": 5}, "improving"),
        (bowl, {}, {"step_x": 0.2}, "converged"),
        (bowl, {"constraint_x": zoma.Box(-1, 0.3)}, {}, "converged"),
        (bowl, {"constraint_x": zoma.Box(-1, 0)}, {}, "converged"),
        (balanced, {}, {}, "converged"),
        (noisy, {"dim_x": 3}, {"step_x": 0.1}, "converged"),
        (rising, {"dim_y": 1}, {}, "improving"),
    ],
)
def test_a_good_run_gets_no_warning(objective, problem, settings, verdict, capsys):
    result = experiment(objective, problem, **settings).simulate()
    shown = capsys.readouterr()
    assert (result.verdict, result.summary["warnings"], shown.err) == (verdict, [], "")
    assert shown.out.splitlines()[-1].startswith(f"verdict: {verdict}. ")


@pytest.mark.parametrize(
    ("objective", "problem", "settings", "verdict", "cause", "remedy", "solution"),
    [
        (
            spiral,
            GAME,
            {"rounds": 600},
            "diverging",
            "optimism: 1",
            {"optimism": 1, "step_x": 0.2, "step_y": 0.2},
            0,
        ),
        (dirac_gan, GAME, {"rounds": 1250}, "stalled", "step_x: auto", {"step_x": "auto", "rounds": 300}, 0),
        (bowl, {}, {"step_x": 1.02}, "diverging", "got worse", {"step_x": "auto"}, 1),
        (bowl, {}, {"step_x": 1e-7}, "stalled", "barely moved", {"step_x": "auto"}, 1),
        (noisy, {}, {"step_x": 1e-7}, "stalled", "barely moved", {"step_x": 0.02}, 1),
        (count, {}, {}, "stalled", "never moved", {"step_x": "auto"}, None),
        (rounded, {}, {}, "stalled", "estimator.smoothing", {"estimator": {"smoothing": 0.3}}, 1.03),
    ],
)
def test_a_useless_run_is_told_a_remedy_that_works(
    objective, problem, settings, verdict, cause, remedy, solution, capsys
):
    useless = experiment(objective, problem, **settings)
    result = useless.simulate(quiet=True)
    assert (result.status, result.verdict) == ("completed", verdict)
    assert cause in result.summary["warnings"][-1] and cause in capsys.readouterr().err
    cured = useless.changed(**remedy).simulate(quiet=True)
    assert cured.x[0] >= 1 if solution is None else cured.x[0] == pytest.approx(solution, abs=0.25)
    assert not cured.summary["warnings"]


def unlike(x, y, sample, node):
    return 1e4 * (x[0] - 1) ** 2 + (x[1] / 1000 - 1) ** 2


def with_whole_entry(x, y, sample, node):
    return (round(x[0]) - 7) ** 2 + (x[1] - 0.3) ** 2


def dying_out(x, y, sample, node):
    return (x[0] - 1) ** 2 + np.exp(-x[1]) + 1


def endless_valley(x, y, sample, node):
    return (x[0] / x[1] - 1) ** 2 + 1 / x[1] + 1


def walled(x, y, sample, node):
    return 1e30 if x[0] < 1 else ((x - 0.5) ** 2).sum()


def garbled(x, y, sample, node):
    return np.random.default_rng([sample, *x.tobytes()]).normal(0, 100) if node else bowl(x, y, sample, node)


def leaping(x, y, sample, node):
    return 100 * x @ x


@pytest.mark.parametrize(
    ("objective", "problem", "settings", "words"),
    [
        (unlike, {}, {"step_x": 1e-5}, "step_x: auto"),
        (unlike, {}, {"step_x": 1e-5, "tolerance": 0.01}, "Lower it"),
        (with_whole_entry, {"start_x": 3}, {"step_x": 0.2}, "x[0] change nothing"),
        (leaping, {"start_x": 1, "constraint_x": zoma.Box(-1, 1)}, {}, "step_x: auto"),
        (dying_out, {}, {"step_x": "auto", "rounds": 120}, "Set a start nearer"),
        (
            endless_valley,
            {"start_x": 2, "constraint_x": zoma.Box(1)},
            {"step_x": "auto"},
            "Set a start nearer",
        ),
        (garbled, {}, {"step_x": "auto"}, ""),
        (balanced, {}, {"step_x": 0.3, "presence": [{"round": 198, "absent": [1]}]}, "Resume"),
        (balanced, {}, {"step_x": "auto", "presence": [{"round": 200, "absent": [1]}]}, "Resume"),
    ],
)
def test_standing_still_away_from_a_minimum_is_not_called_converged(objective, problem, settings, words):
    summary = experiment(objective, {"dim_x": 2} | problem, **settings).simulate(quiet=True).summary
    assert summary["verdict"] in ("stalled", "improving") and "evidence" not in summary
    assert words in summary["remedy"]


@pytest.mark.parametrize(
    ("objective", "start", "solution"),
    [(unlike, 0, [1, 1000]), (with_whole_entry, 3, [7, 0.3]), (walled, 3, [1, 0.5])],
)
def test_auto_cures_unlike_scales_whole_entries_and_walls(objective, start, solution):
    result = experiment(objective, {"dim_x": 2, "start_x": start}, step_x="auto", rounds=400).simulate(
        quiet=True
    )
    np.testing.assert_allclose([round(result.x[0]), result.x[1]], solution, rtol=1e-3)
    assert result.verdict == "converged"


def test_nodes_that_settle_apart_are_not_called_converged():
    """Without a correction, each is pulled towards its own minimum, though their mean gradient vanishes."""

    class Diffusion(zoma.Strategy):
        def update(self, z, step, state, flow):
            return z + step + flow(z), state

    assert (
        experiment(balanced, {"start_x": 3}, step_x=0.1, strategy=Diffusion).simulate().verdict == "stalled"
    )


@pytest.mark.parametrize("noise", [0, 1], ids=["search", "wide probes"])
def test_the_recorded_objective_is_the_value_at_the_model_in_every_round(noise):
    def objective(x, y, sample, node):
        return x @ x - y @ y + noise * 1e-5 * np.random.default_rng().normal()

    seen = []
    problem = {"dim_x": 2, "dim_y": noise, "start_x": 1}
    history = experiment(objective, problem, step_x="auto", rounds=2).simulate(callback=seen.append).history
    np.testing.assert_allclose(history["objective"], [row["x"] @ row["x"] for row in seen], atol=1e-4)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_verdict_does_not_depend_on_the_objective_s_unit(scale):
    def scaled(x, y, sample, node):
        return scale * np.pi * bowl(x, y, sample, node)

    steps = (1e-8, 0.002, 0.1, 0.325)
    verdicts = [experiment(scaled, step_x=step / scale).simulate(quiet=True).verdict for step in steps]
    assert verdicts == ["stalled", "improving", "converged", "diverging"]


def test_a_run_that_fails_by_diverging_says_so(capsys):
    with pytest.raises(zoma.RunError, match="diverged"):
        experiment(bowl, step_x=50).simulate("run")
    assert zoma.Result("run").verdict == "diverging" and "verdict: diverging" in capsys.readouterr().out


def test_a_run_that_starts_from_a_solution_gets_no_warning():
    solved = experiment(noisy, step_x=0.05)
    again = solved.changed(start_from=solved.simulate(quiet=True).path, seed=1).simulate(quiet=True)
    assert (again.verdict, again.summary["warnings"]) == ("converged", [])


def test_every_run_records_its_value_and_its_gradient(capsys):
    history = experiment(bowl, {"dim_x": 4}, rounds=10, step_x=0.1).simulate().history
    # Round r estimates at the model of the round before, and x - 1 shrinks by 0.8 a round.
    gaps = 0.8 ** np.maximum(history["round"] - 1, 0)
    np.testing.assert_allclose(history["objective"], 4 * gaps**2, atol=2e-6)
    np.testing.assert_allclose(history["grad_estimate"], 4 * gaps)
    assert "round 0/10  objective 4  grad_estimate 4" in capsys.readouterr().out


def test_many_skipped_samples_are_counted_and_warned_of():
    summary = experiment(fragile, {"on_failure": "skip"}).simulate(quiet=True).summary
    assert 40 < summary["skipped"] < 95 and "biased" in summary["warnings"][0]


def test_accuracy_no_better_than_guessing_is_cured_by_standardizing():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(200, 2))
    problem = {
        "kind": "robust-logistic",
        "data": (features + 300, features[:, 0] > 0.2),
        "test_fraction": 0.3,
    }
    raw = zoma.Experiment(topology={"nodes": 2, "graph": "ring"}, problem=problem, rounds=100)
    warning = raw.simulate(quiet=True).summary["warnings"][-1]
    assert "majority_baseline" in warning and "problem.standardize: true" in warning
    cured = raw.changed(problem={"standardize": True}).simulate(quiet=True)
    assert cured.metrics["test_accuracy"] > 0.85 and not cured.summary["warnings"]
    np.testing.assert_allclose(np.r_[cured.feature_mean, cured.feature_scale], [300, 300, 1, 1], atol=0.2)
