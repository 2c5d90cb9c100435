"""Where a run begins: at x0, from an earlier result's state, or from a checkpoint file."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from optkit._objectives.space import Space
from optkit._objectives.view import View, traits_of
from optkit._run.loop import Loop
from optkit._run.options import Options
from optkit._run.progress import Progress
from optkit._run.run import Run
from optkit._run.saving.file import StateFile
from optkit._run.saving.settings import changes
from optkit._run.saving.state import State, data_of, restore, saved_problem
from optkit._support.arrays import max_abs
from optkit._support.warning import warn
from optkit.protocols import Array, Objective


def open_run(
    loop_on: Callable[[View], Loop],
    objective: Objective,
    x0: Any,
    bounds: Any,
    state: State | None,
    options: Options,
    host_vectors: bool,
) -> Run:
    if state is not None:  # A resumed run keeps its vectors where they were, on the host or a device.
        host_vectors = isinstance(data_of(state)["start"], np.ndarray)
    if host_vectors and (on_host := traits_of(objective).on_host) and (found := on_host()):
        objective, loop_on = found[0], partial(_delivering, loop_on, found[1])

    if state is not None:
        if options.checkpoint is not None:
            raise ValueError("pass either state or checkpoint: a checkpoint that exists is resumed by itself")
        data = data_of(state)
        loop = loop_on(saved_problem(data, objective, x0, bounds))
        if progress := restore(data, loop):
            return Run(loop, progress, options)
        # The state comes from another objective, so only x is kept.
        return _afresh(loop_on(View.of(objective, replace(loop.problem.space, start=data["x"]))), options)

    traits = traits_of(objective)
    space = Space.of(x0, bounds, traits, traits.keeps_lists)
    loop = loop_on(View.of(objective, space))
    file = None if options.checkpoint is None else StateFile(options.checkpoint)
    if file is None or (saved := file.read(space.start)) is None:
        return _afresh(loop, options, file)
    try:
        problem = saved_problem(saved, objective, None, None)
    except (LookupError, TypeError) as error:
        raise file.refusal(f"is damaged ({error!r})") from error
    if changed := changes(saved["settings"], loop.settings):
        raise file.refusal(f"comes from another method: {changed[0]}")
    if saved["pieces"] != loop.pieces.kinds:
        raise file.refusal("comes from another method")
    if not space.is_like(problem.space):
        raise file.refusal("is for other variables, or other bounds")
    # The file does not hold the classes and devices of a structure, but x0 does.
    loop = loop_on(View.of(objective, replace(problem.space, structure=space.structure), problem.meter))
    if (progress := restore(saved, loop)) is None:
        raise file.refusal("comes from another objective")
    if max_abs(space.start - problem.start) > 0 or progress.seed not in (None, options.seed):
        warn(f"the run is resumed from {options.checkpoint}, which began with another x0 or seed")
    return Run(loop, progress, options, file)


def _delivering(loop_on: Callable[[View], Loop], deliver: Callable[[Array], Array], problem: View) -> Loop:
    return loop_on(View.of(problem.source, replace(problem.space, deliver=deliver), problem.meter))


def _afresh(loop: Loop, options: Options, file: StateFile | None = None) -> Run:
    seed = options.seed if isinstance(options.seed, int) else None
    return Run(loop, Progress(loop.problem.start, seed=seed), options, file)
