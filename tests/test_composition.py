"""Any pieces go together, or the one that does not fit is named before the first step."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
import pytest

import optkit
from optkit import Optimizer, directions, gradients, linesearch, methods
from optkit.protocols import Direction, Estimate, HasTerms, Metric, SearchResult
from optkit.testing import SmoothObjective, SumOfTerms
from tests.linear_problems import Reference, classification
from tests.pieces import ESTIMATORS, METHODS, PRECONDITIONERS, RULES, SEARCHES, name
from tests.testing import sound_pieces as sound

DATA = classification(400, 3)
OBJECTIVE, REFERENCE = optkit.LinearObjective(*DATA, l2=0.02), Reference(*DATA, l2=0.02)
START, OPTIMUM = np.array([2.0, -1.0, 1.0, -2.0]), REFERENCE.optimum()
# These search bare minibatches, so their steps stay noise-sized near the optimum.
NOISY = (gradients.Minibatch, gradients.LaggedSVRG, sound.Sampled)


def assert_closes_the_gap(method):
    """To a millionth of the gap at the start, or for a noisy estimator to a fiftieth."""
    share = 0.02 if isinstance(method.gradient, NOISY) else 1e-6
    goal = OPTIMUM + share * (REFERENCE.value(START) - OPTIMUM)

    def stop_at_the_goal(intermediate_result):
        if intermediate_result.fun <= goal:
            raise StopIteration

    options = {"maxiter": 300}
    result = optkit.minimize(OBJECTIVE, START, method=method, callback=stop_at_the_goal, options=options)
    assert result.fun == pytest.approx(REFERENCE.value(result.x), rel=1e-12), method
    assert result.fun <= goal, method


def short_epochs(estimator):
    method = Optimizer(gradient=estimator)
    return method.replace(batch_size=50, inner_steps=4) if hasattr(estimator, "batch_size") else method


def test_the_built_in_pieces_are_found():
    found = {name(piece) for piece in (*ESTIMATORS, *RULES, *SEARCHES, *PRECONDITIONERS)}
    assert found >= {"SVRG", "Minibatch", "HagerZhang", "BFGS", "FixedStep", "StrongWolfe", "Diagonal"}


# Every second triple is tried, which still includes each pair of pieces several times.
TRIPLES = [
    [piece for _, piece in numbered]
    for numbered in product(*map(enumerate, (ESTIMATORS, RULES, SEARCHES)))
    if sum(number for number, _ in numbered) % 2 == 0
]


@pytest.mark.parametrize(("estimator", "rule", "search"), TRIPLES, ids=name)
def test_every_estimator_rule_and_search_minimize_together(estimator, rule, search):
    assert_closes_the_gap(short_epochs(estimator).replace(direction=rule, line_search=search))


BUILT_IN = {
    "gradient": ESTIMATORS,
    "direction": RULES,
    "line_search": SEARCHES,
    "preconditioner": PRECONDITIONERS,
}
GUESTS = [
    ("gradient", sound.Sampled(50)),
    ("direction", sound.Newton()),
    ("line_search", sound.Zoom()),
    *(("preconditioner", piece) for piece in (sound.Jacobi(), sound.shrink, *PRECONDITIONERS)),
]


@pytest.mark.parametrize(("role", "guest"), GUESTS, ids=[name(guest) for _, guest in GUESTS])
def test_a_users_piece_or_a_preconditioner_works_with_every_built_in_piece(role, guest):
    for other in BUILT_IN.keys() - {role}:
        for piece in BUILT_IN[other]:
            method = short_epochs(piece) if other == "gradient" else Optimizer(**{other: piece})
            assert_closes_the_gap(method.replace(**{role: guest}))


@pytest.mark.parametrize("method", METHODS)
def test_a_users_loss_and_objective_work_with_every_method(method):
    for objective, start in (
        (optkit.LinearObjective(*DATA, loss=sound.LogCosh()), START),
        (sound.Spread(tuple(np.linspace(0, 2, 100))), np.array([4.0, -3.0])),
    ):
        result = optkit.minimize(objective, start, method=method, options={"maxiter": 10})
        first, least = objective.value_and_gradient(start)[0], optkit.minimize(objective, start).fun
        assert result.fun - least < 0.2 * (first - least)


@pytest.mark.parametrize("method_name", methods.names())
def test_a_named_method_prints_as_its_pieces_and_is_copied_with_one_replaced(method_name):
    method, rule = methods.get(method_name.swapcase()), directions.DaiYuan()
    names = vars(directions) | vars(gradients) | vars(linesearch) | vars(optkit.preconditioners)
    names |= vars(optkit.stopping)
    assert eval(str(method), names | {"Optimizer": Optimizer}) == method
    assert pickle.loads(pickle.dumps(method)) == method

    changed = method.replace(direction=rule)
    assert changed.direction is rule
    assert changed.replace(direction=method.direction) == method == methods.get(method_name) != changed


def test_a_plain_class_and_a_function_print_by_name():
    printed = str(Optimizer(line_search=sound.Zoom(c2=0.3), preconditioner=sound.shrink))
    assert "line_search=Zoom(c1=0.0001, c2=0.3)," in printed
    assert "preconditioner=shrink," in printed


def test_one_optimizer_serves_several_threads():
    method, problems = methods.get("cgvr"), [SumOfTerms("logistic", 400, 2, 0.01, seed) for seed in range(4)]

    def solve(problem):
        return method.minimize(problem, problem.start).x

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(solve, problems)), list(map(solve, problems)))


def piece(**members):
    return type("Mine", (), members)()


class Untouchable:
    def value_and_gradient(self, x):
        raise AssertionError("the objective was evaluated")


NEEDING_TERMS = [
    (role, piece) for role, pieces in BUILT_IN.items() for piece in pieces if getattr(piece, "needs", ())
] + [("line_search", piece(needs=(HasTerms,), search=lambda self, ray: None))]


@pytest.mark.parametrize(("role", "needy"), NEEDING_TERMS, ids=[name(needy) for _, needy in NEEDING_TERMS])
def test_a_piece_that_needs_terms_says_so_before_any_evaluation(role, needy):
    with pytest.raises(TypeError, match=f"{name(needy)} .*HasTerms.* Untouchable lacks n_terms and subset"):
        optkit.minimize(Untouchable(), [0.0], method=Optimizer(**{role: needy}))


@pytest.mark.parametrize(
    ("role", "misfit", "complaint"),
    [
        ("direction", directions.LBFGS, r"is the class LBFGS; pass an instance"),
        ("direction", linesearch.StrongWolfe(), "StrongWolfe.* lacks the method direction"),
        ("gradient", None, "gradient=None .* lacks the method estimate"),
        ("line_search", piece(find=lambda self, ray: None), r"Mine\(\) .* lacks the method search"),
        ("line_search", piece(search=lambda self, phi, slope: None), r"Mine.search .* must take \(ray\)"),
        ("line_search", piece(search=lambda self, ray, *, c1: None), r"Mine.search .* must take \(ray\)"),
        ("line_search", piece(search=0.1), r"Mine.search .* must be a function"),
        ("direction", piece(direction=lambda self, g: -g), r"\(state, position\), but takes \(g\)"),
        ("gradient", piece(estimate=lambda self, x: x), r"Mine.estimate .*\(state, problem, move, rng\)"),
        ("preconditioner", piece(metric=lambda self: None), r"Mine.metric .*\(state, estimate\)"),
        ("preconditioner", lambda x, vector: vector, r"preconditioner <lambda> must take \(vector\)"),
        ("preconditioner", np.eye(2), "(?s)is not a Preconditioner"),
        ("direction", piece(needs=HasTerms, direction=lambda *_: None), r"Mine.needs must be a tuple"),
    ],
)
def test_a_piece_of_the_wrong_form_is_refused_at_once(role, misfit, complaint):
    with pytest.raises(TypeError, match=complaint):
        methods.get("CG").replace(**{role: misfit})


def test_a_beta_rule_with_the_wrong_arguments_is_refused_at_once():
    with pytest.raises(TypeError, match=r"beta_rule must take \(turn\), but takes \(g, last\)"):
        directions.ConjugateGradient(lambda g, last: 0.0)


@pytest.mark.parametrize(
    ("role", "misfit", "complaint"),
    [
        ("direction", piece(direction=lambda _, s, p: -p.gradient), "Mine.direction returned ndarray"),
        ("direction", piece(direction=lambda _, s, p: (-p.gradient, s)), r"tuple\(ndarray, NoneType\)"),
        ("direction", piece(direction=lambda *_: Direction(np.ones((2, 1)))), r"Mine.* not shape \(2, 1\)"),
        ("line_search", piece(search=lambda *_: 0.1), "Mine.search returned float; .*SearchResult"),
        ("line_search", piece(search=lambda *_: None), "Mine.search returned NoneType"),
        ("line_search", piece(search=lambda *_: SearchResult(0.1, True)), r"SearchResult\(float, bool\)"),
        ("gradient", piece(estimate=lambda _, s, p, m, r: m.point().gradient), "Mine.estimate returned nd"),
        ("gradient", piece(estimate=lambda _, s, p, m, r: Estimate(p, m.x)), "with a Point as point"),
        ("preconditioner", piece(metric=lambda *_: np.eye(2)), "Mine.metric returned ndarray"),
        ("preconditioner", piece(metric=lambda *_: Metric(np.eye(2))), "with a function as solve"),
        ("preconditioner", lambda vector: vector[:1], r"<lambda> must have shape \(2,\), not shape \(1,\)"),
    ],
)
def test_a_wrong_answer_is_refused_before_the_first_step(role, misfit, complaint):
    problem = SmoothObjective(size=2)
    with pytest.raises((TypeError, ValueError), match=complaint):
        next(Optimizer(**{role: misfit}).iterate(problem, problem.start))


@pytest.mark.parametrize(
    ("members", "complaint"),
    [
        ({"value": lambda _, z, y: z}, "lacks the method derivative"),
        ({"value": lambda _, r: r, "derivative": lambda _, r: r}, r"Mine.value .* must take \(z, y\)"),
        ({"value": lambda _, z, y: z.mean(), "derivative": lambda _, z, y: z}, "`value` of Mine.* shape"),
        ({"value": lambda _, z, y: z, "derivative": lambda _, z, y: 1.0}, "`derivative` of Mine.* not float"),
    ],
)
def test_a_loss_of_the_wrong_form_is_refused_at_once(members, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        optkit.LinearObjective(*DATA, loss=piece(**members))


@pytest.mark.parametrize(
    ("piece", "setting"),
    [
        (optkit.linesearch.StrongWolfe, "max_trials"),
        (optkit.linesearch.BisectionWolfe, "max_trials"),
        (optkit.linesearch.Backtracking, "max_trials"),
        (optkit.linesearch.ApproximateWolfe, "epsilon"),
        (optkit.directions.ProximalNewton, "working_set"),
        (optkit.directions.SampledLBFGS, "memory"),
        (optkit.directions.SampledLBFGS, "update_interval"),
    ],
)
def test_none_is_refused_for_a_setting_that_needs_a_number(piece, setting):
    with pytest.raises(ValueError, match=f"{setting} must be .*, not None"):
        piece(**{setting: None})
