"""Property-testing a line search that was not written for optkit."""

from scipy.optimize import line_search

from optkit.testing import AdaptedSearch, ConformanceError, check_line_search, line_functions, strong_wolfe

search = AdaptedSearch(line_search, c2=0.4)

check_line_search(
    search, strong_wolfe, cases=line_functions(["quadratic", "convex"], decades=1, capped=False)
)
print("It meets the strong Wolfe conditions on convex functions.")

try:
    check_line_search(search, strong_wolfe)
except ConformanceError as error:
    print("On the full set of functions:", error)
