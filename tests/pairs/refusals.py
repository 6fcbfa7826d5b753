"""The cells that are refused with a reason, and those that are known to be wrong.

A rule is (kinds, operation, text). In its kinds, "a b" is both, "a|b" either, and "!a" not a;
"" is every case. A rule must hold for each cell that it covers. The operation "fit" is the fit
itself.
"""

PRIOR = "prior|block|prior_order"
UNCERTAIN = ("delta", "posterior", "history_bands", "restrictions", "parameter_uncertainty")
BY_EQUATION = "prior|block !rank|relations|penalised|conditional|fixed|exog_mean"

#: The text is a pattern for the message of the `VarmaError`.
REFUSED = [
    ("rank|relations seasonal|differences", "fit", "takes the levels and differences them itself"),
    ("rank|relations degree", "fit", "is for stationary series"),
    ("aggregate degree", "fit", "subspace estimate, which an aggregate"),
    ("rank|relations block", "fit", "does not restrict cointegrating relations"),
    ("ols|hrk some_dummies", "fit", "gives all series the same regressors"),
    ("seasonal aggregate", "fit", "needs the level of each season"),
    ("seasonal prior|block|chosen", "fit", "needs the regular factors too"),
    ("dummies aggregate", "fit", "constant or collinear on the rows where 'c' is observed"),
    ("t|garch aggregate !prior|block", "fit", "an aggregate's are unseen"),
    (f"ols|hrk {PRIOR}", "fit", "takes no prior"),
    ("ols|hrk t|garch", "fit", "takes only normal noise"),
    ("hrk|conditional gaps|late|ragged !aggregate", "fit", "needs complete data"),
    ("ols|hrk|conditional aggregate", "fit", "takes no aggregates"),
    ("ols|hrk rank|relations", "fit", "cannot fit a cointegrated model"),
    ("ols|hrk seasonal", "fit", "cannot fit seasonal factors"),
    ("ols fixed", "fit", "takes no restrictions"),
    ("ols degree", "fit", "cannot fit MA terms"),
    ("ols chosen", "fit", r"Pass order=\(p, 0\)"),
    ("prior_order chosen", "fit", "does not iterate"),
    ("ols exog_mean", "fit", "puts regressors into the equation"),
    ("hrk exog_equation", "fit", "takes no regressors in the equation"),
    (PRIOR, "bootstrap", "shrinkage for a bias"),
    (PRIOR, "prune", "leaves no criterion"),
    ("rank|relations", "conversions", "must be stationary"),
    *((BY_EQUATION, name, "has no joint density") for name in ("log_density", "sample")),
    *(("t|garch gaps|late", name, "no exact likelihood") for name in ("log_density", "sample")),
    *(("ols gaps|late|ragged", name, "needs complete data") for name in ("log_density", "sample")),
    ("prior_order", "steady_state", "has no prior on the means"),
    (
        "prior|block rank|relations|penalised|conditional|fixed|exog_mean",
        "steady_state",
        "no prior on",
    ),
    ("prior|block trend", "steady_state", "the means move with time"),
    (f"append|apply|at !{PRIOR}|hrk|ols|chosen|degree|cca", "lr_bootstrap", "Refit"),
    *(("at", name, "have no uncertainty") for name in UNCERTAIN),
    ("at garch", "volatility", "have no uncertainty"),
    (f"aggregate !{PRIOR}", "instrument", "cannot keep their dates"),
    ("aggregate", "by_data", "an aggregate leaves unobserved"),
    ("t|garch !aggregate", "by_data", "makes its own assumptions"),
    (f"{PRIOR}|at|hrk|cca", "anderson_rubin", "needs an estimate by least squares or by the"),
    (f"aggregate !{PRIOR}|at", "anderson_rubin", "an aggregate leaves unobserved"),
    (f"t|garch !{PRIOR}|at", "anderson_rubin", "makes its own assumptions"),
    *(("seasonal exog_mean", name, "MA root inside") for name in ("by_data", "anderson_rubin")),
    ("!aggregate", "nowcast", "is for a fit with aggregate="),
]

#: Strict expected failures. The text names the fault.
BROKEN = []
