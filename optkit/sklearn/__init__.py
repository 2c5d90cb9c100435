"""Linear models as scikit-learn estimators. Needs the ``sklearn`` extra."""

from optkit._support.extras import require as _require

_require("sklearn", "sklearn", "optkit.sklearn")

from optkit.sklearn._classifier import LinearClassifier  # noqa: E402
from optkit.sklearn._classifier_replacements import LinearSVC, LogisticRegression  # noqa: E402
from optkit.sklearn._regressor import LinearRegressor  # noqa: E402
from optkit.sklearn._regressor_replacements import ElasticNet, Lasso, PoissonRegressor, Ridge  # noqa: E402

__all__ = [
    "ElasticNet",
    "Lasso",
    "LinearClassifier",
    "LinearRegressor",
    "LinearSVC",
    "LogisticRegression",
    "PoissonRegressor",
    "Ridge",
]
