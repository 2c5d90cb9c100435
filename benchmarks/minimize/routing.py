"""Sends other packages' calls of SciPy's minimizers somewhere else, as a change of import would."""

import sys
from contextlib import contextmanager

import scipy.optimize

ORIGINALS = {
    name: getattr(scipy.optimize, name)
    for name in ("minimize", "fmin_l_bfgs_b", "fmin_bfgs", "fmin_cg", "line_search")
}


def references():
    """(module, attribute, name) for every loaded module, but optkit's, that holds one of `ORIGINALS`."""
    names = {id(function): name for name, function in ORIGINALS.items()}
    return [
        (module, attribute, names[id(value)])
        for label, module in list(sys.modules.items())
        if not label.startswith("optkit")
        for attribute, value in list(getattr(module, "__dict__", {}).items())
        if id(value) in names
    ]


@contextmanager
def routed(replacements, places):
    """Within the block, the `places` that `references` found hold `replacements[name]`."""
    for module, attribute, name in places:
        setattr(module, attribute, replacements.get(name, ORIGINALS[name]))
    try:
        yield
    finally:
        for module, attribute, name in places:
            setattr(module, attribute, ORIGINALS[name])
