"""Frank-Wolfe on the simplex: the mixture of one cultivar's wines that is nearest to another wine."""

import numpy as np
from sklearn.datasets import load_wine
from sklearn.preprocessing import scale

import optkit
from optkit.protocols import Direction
from optkit.stopping import Tolerances

X, cultivars = load_wine(return_X_y=True)
wines, target = scale(X)[cultivars == 0], scale(X)[-1]


def distance(shares):
    offset = shares @ wines - target
    return offset @ offset, 2 * wines @ offset


class FrankWolfe:
    """It heads for the best vertex, and no further. On a convex function, the slope bounds f − f*."""

    def direction(self, state, position):
        vector = -position.x
        vector[np.argmin(position.gradient)] += 1
        return Direction(vector, step=1.0, max_step=1.0, diagnostics={"gap": -position.gradient @ vector})


optimizer = optkit.Optimizer(direction=FrankWolfe(), stop=Tolerances())
result = optimizer.minimize(distance, np.full(len(wines), 1 / len(wines)), jac=True, gap_tol=1e-4)
print(f"{result.message} The mixture has {np.count_nonzero(result.x > 1e-3)} wines.")
