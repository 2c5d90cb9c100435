"""Fits that reach SciPy's minimizers through another package, on data that comes with the packages.

Each is a function with no arguments. One that runs a global optimizer returns its result.
"""

import GPy
import lifelines
import lifelines.datasets
import lmfit
import numpy as np
import scipy.optimize
import statsmodels.api as sm
from sklearn import datasets, gaussian_process, linear_model, neighbors, neural_network
from sklearn.calibration import CalibratedClassifierCV
from sklearn.gaussian_process import kernels
from sklearn.naive_bayes import GaussianNB
from sklearn.preprocessing import scale
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tsa.exponential_smoothing.ets import ETSModel


def scaled(load):
    X, y = load(return_X_y=True)
    return scale(X), y


cancer, diabetes, digits, iris, wine = (
    scaled(getattr(datasets, f"load_{name}"))
    for name in ("breast_cancer", "diabetes", "digits", "iris", "wine")
)
few = diabetes[0][:120, :4], scale(diabetes[1][:120])
spector, anes, randhie, fair, scotland, cpunish, sunspots, nile, macro, elnino, engel, grunfeld = (
    getattr(sm.datasets, name).load_pandas()
    for name in [
        "spector",
        "anes96",
        "randhie",
        "fair",
        "scotland",
        "cpunish",
        "sunspots",
        "nile",
        "macrodata",
        "elnino",
        "engel",
        "grunfeld",
    ]
)
visits = randhie.endog[:3000], sm.add_constant(randhie.exog[:3000])
sea = elnino.data.iloc[-12:, 1:].to_numpy().ravel()
co2 = sm.datasets.co2.load_pandas().data.co2.resample("MS").mean().ffill().to_numpy()
flow, spots = nile.data.volume.to_numpy(), sunspots.endog.to_numpy()
growth = 100 * np.diff(np.log(macro.data[["realgdp", "realcons", "realinv"]].to_numpy()), axis=0)
rossi, waltons = lifelines.datasets.load_rossi(), lifelines.datasets.load_waltons()
lung = lifelines.datasets.load_lung().dropna()[["time", "status", "age", "sex", "ph.ecog"]]


def with_constant(data):
    return data.endog, sm.add_constant(data.exog)


def curve(model, x, y, method, **start):
    parameters = model.make_params(**start) if start else model.guess(y, x=x)
    model.fit(y, parameters, x=x, method=method, calc_covar=False)


def survival(fitter, *data):
    if data:
        fitter.fit(*data)
    else:
        fitter.fit(waltons["T"], waltons["E"])


def using_lbfgsb(fitter):
    fitter._scipy_fit_method, fitter._scipy_fit_options = "L-BFGS-B", {}
    return fitter


def gpy(model):
    model.optimize()


def rastrigin(x):
    return 10 * len(x) + np.sum(x**2 - 10 * np.cos(2 * np.pi * x))


def ackley(x):
    return 20 + np.e - 20 * np.exp(-0.2 * np.sqrt(np.mean(x**2))) - np.exp(np.mean(np.cos(2 * np.pi * x)))


def styblinski_tang(x):
    return np.sum(x**4 - 16 * x**2 + 5 * x) / 2


def camel(x):
    return (4 - 2.1 * x[0] ** 2 + x[0] ** 4 / 3) * x[0] ** 2 + x[0] * x[1] + 4 * (x[1] ** 2 - 1) * x[1] ** 2


def eggholder(x):
    lifted = x[1] + 47
    return -lifted * np.sin(np.sqrt(abs(x[0] / 2 + lifted))) - x[0] * np.sin(np.sqrt(abs(x[0] - lifted)))


def lennard_jones(x):
    atoms = x.reshape(-1, 3)
    inverse = (((atoms[:, None] - atoms) ** 2).sum(axis=2)[np.triu_indices(len(atoms), 1)]) ** -3
    return 4 * np.sum(inverse**2 - inverse)


cycle, income = np.arange(12.0), engel.data.income.to_numpy()
models = lmfit.models

TUNING = {
    "sklearn logistic": lambda: linear_model.LogisticRegression().fit(*cancer),
    "sklearn softmax": lambda: linear_model.LogisticRegression().fit(*digits),
    "sklearn Poisson": lambda: linear_model.PoissonRegressor().fit(*diabetes),
    "sklearn Huber": lambda: linear_model.HuberRegressor().fit(*diabetes),
    "sklearn MLP regressor": lambda: neural_network.MLPRegressor(
        hidden_layer_sizes=(8,), solver="lbfgs", max_iter=2000, random_state=0
    ).fit(diabetes[0], scale(diabetes[1])),
    "sklearn MLP classifier": lambda: neural_network.MLPClassifier((20,), solver="lbfgs", random_state=0).fit(
        *wine
    ),
    "sklearn GP regressor": lambda: gaussian_process.GaussianProcessRegressor(
        1.0 * kernels.RBF(np.ones(4)) + kernels.WhiteKernel()
    ).fit(*few),
    "sklearn NCA": lambda: neighbors.NeighborhoodComponentsAnalysis(2, random_state=0).fit(*iris),
    "statsmodels Logit, bfgs": lambda: sm.Logit(*with_constant(spector)).fit(method="bfgs", disp=0),
    "statsmodels Logit on fair, bfgs": lambda: sm.Logit(fair.endog > 0, sm.add_constant(fair.exog)).fit(
        method="bfgs", disp=0
    ),
    "statsmodels Probit, cg": lambda: sm.Probit(*with_constant(spector)).fit(
        method="cg", maxiter=500, disp=0
    ),
    "statsmodels MNLogit, lbfgs": lambda: sm.MNLogit(*with_constant(anes)).fit(
        method="lbfgs", maxiter=1000, disp=0
    ),
    "statsmodels negative binomial": lambda: sm.NegativeBinomial(*visits).fit(disp=0),
    "statsmodels ARIMA": lambda: sm.tsa.ARIMA(spots, order=(2, 0, 1)).fit(),
    "statsmodels SARIMAX": lambda: sm.tsa.SARIMAX(flow, order=(1, 1, 1)).fit(disp=0),
    "statsmodels local level": lambda: sm.tsa.UnobservedComponents(flow, "llevel").fit(disp=0),
    "statsmodels Holt-Winters": lambda: sm.tsa.ExponentialSmoothing(
        sea, trend="add", seasonal="add", seasonal_periods=12
    ).fit(),
    "statsmodels Holt-Winters on CO2": lambda: sm.tsa.ExponentialSmoothing(
        co2[-120:], trend="add", seasonal="mul", seasonal_periods=12
    ).fit(),
    "statsmodels ETS": lambda: ETSModel(flow, trend="add", damped_trend=True).fit(disp=0),
    "statsmodels mixed model": lambda: sm.MixedLM.from_formula(
        "invest ~ value + capital", grunfeld.data, groups="firm"
    ).fit(),
    "lmfit peak, lbfgsb": lambda: curve(models.GaussianModel(), cycle, spots[255:267], "lbfgsb"),
    "lmfit power law, bfgs": lambda: curve(models.PowerLawModel(), income, engel.data.foodexp, "bfgs"),
    "lmfit sine, cg": lambda: curve(
        models.SineModel() + models.ConstantModel(),
        np.arange(144.0),
        sea,
        "cg",
        amplitude=2,
        frequency=0.52,
        shift=1,
        c=22,
    ),
    "lifelines Weibull": lambda: survival(using_lbfgsb(lifelines.WeibullFitter())),
    "lifelines Weibull AFT": lambda: survival(
        using_lbfgsb(lifelines.WeibullAFTFitter()), rossi, "week", "arrest"
    ),
    "GPy regression": lambda: gpy(
        GPy.models.GPRegression(few[0], few[1][:, None], GPy.kern.RBF(4, ARD=True))
    ),
    "GPy Matérn": lambda: gpy(
        GPy.models.GPRegression(np.arange(100.0)[:, None], scale(flow)[:, None], GPy.kern.Matern32(1))
    ),
    "basinhopping": lambda: scipy.optimize.basinhopping(styblinski_tang, np.zeros(4), 30, stepsize=3, rng=0),
    "dual_annealing": lambda: scipy.optimize.dual_annealing(
        rastrigin, [(-5.12, 5.12)] * 6, maxiter=200, rng=0
    ),
    "dual_annealing, Ackley": lambda: scipy.optimize.dual_annealing(
        ackley, [(-20, 30)] * 4, maxiter=200, rng=0
    ),
    "differential_evolution": lambda: scipy.optimize.differential_evolution(camel, [(-3, 3), (-2, 2)], rng=0),
    "shgo": lambda: scipy.optimize.shgo(
        eggholder, [(-512, 512)] * 2, n=64, sampling_method="sobol", minimizer_kwargs={"method": "L-BFGS-B"}
    ),
}

# No default or constant was chosen with these in view.
HELD_OUT = {
    "sklearn Gamma": lambda: linear_model.GammaRegressor(alpha=0.01).fit(*diabetes),
    "sklearn positive ridge": lambda: linear_model.Ridge(positive=True).fit(*diabetes),
    "sklearn GP classifier": lambda: gaussian_process.GaussianProcessClassifier(1.0 * kernels.RBF()).fit(
        wine[0], wine[1] == 1
    ),
    "sklearn calibration": lambda: CalibratedClassifierCV(GaussianNB()).fit(*cancer),
    "statsmodels Poisson, bfgs": lambda: sm.Poisson(*visits).fit(method="bfgs", disp=0),
    "statsmodels ordered probit": lambda: OrderedModel(anes.endog, anes.exog).fit(method="bfgs", disp=0),
    "statsmodels zero-inflated": lambda: sm.ZeroInflatedPoisson(*visits).fit(maxiter=200, disp=0),
    "statsmodels seasonal ARIMA": lambda: sm.tsa.SARIMAX(
        co2[-96:], order=(1, 1, 0), seasonal_order=(0, 1, 1, 12)
    ).fit(disp=0),
    "statsmodels dynamic factor": lambda: sm.tsa.DynamicFactor(scale(growth), 1, 1).fit(disp=0, maxiter=200),
    "statsmodels Markov switching": lambda: sm.tsa.MarkovRegression(growth[:, 0], 2).fit(),
    "statsmodels Holt": lambda: sm.tsa.Holt(
        macro.data.cpi.to_numpy(), damped_trend=True, initialization_method="estimated"
    ).fit(),
    "lmfit step, lbfgsb": lambda: curve(
        models.StepModel(form="logistic"), np.arange(203.0), macro.data.cpi.to_numpy(), "lbfgsb"
    ),
    "lifelines log-normal AFT": lambda: survival(
        using_lbfgsb(lifelines.LogNormalAFTFitter()), lung, "time", "status"
    ),
    "GPy sparse regression": lambda: gpy(
        GPy.models.SparseGPRegression(few[0], few[1][:, None], Z=few[0][:5])
    ),
    "basinhopping, cluster": lambda: scipy.optimize.basinhopping(
        lennard_jones, 1.1 * np.vstack([np.eye(3), np.zeros(3), np.ones(3)]).ravel(), 10, rng=0
    ),
    "dual_annealing, Rosenbrock": lambda: scipy.optimize.dual_annealing(
        scipy.optimize.rosen, [(-5, 10)] * 5, maxiter=100, rng=0
    ),
}
