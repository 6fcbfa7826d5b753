"""The cells that are refused with a reason, and those that are known to be wrong.

A rule is (kinds, operation, text). In its kinds, "a b" is both, "a|b" either, "!a" not a, and
"alone" is at most one kind; "" is every case. A rule must hold for each cell that it covers. The
operation "fit" is the fit itself.
"""

INCOMPLETE = "aggregate|gaps|late|ragged"
PRIOR = "prior|prior_order"

#: The text is a pattern for the message of the `VarmaError`.
REFUSED = [
    ("rank seasonal|differences", "fit", "takes the levels and differences them itself"),
    ("seasonal aggregate", "fit", "needs the level of each season"),
    ("seasonal prior", "fit", "needs the regular factors too"),
    ("dummies aggregate", "fit", "constant or collinear on the rows where 'c' is observed"),
    ("t|garch aggregate !prior", "fit", "an aggregate's are unseen"),
    (f"ols|hrk {PRIOR}|t|garch", "fit", "takes no prior and only normal noise"),
    (f"ols|hrk|conditional {INCOMPLETE}", "fit", "needs complete data"),
    ("ols rank|seasonal|fixed", "fit", r"needs order=\(p, 0\)"),
    ("ols exog_mean", "fit", "puts regressors into the equation"),
    ("hrk rank|seasonal|exog_equation", "fit", "need method='exact' or 'conditional'"),
    (PRIOR, "bootstrap", "would take the prior's pull for a bias"),
    ("!aggregate", "nowcast", "is for a fit with aggregate="),
]

#: Strict expected failures. The text names the fault.
BROKEN = [
    ("ols", "apply", "the likelihood of a fit changes on its own data"),
    ("t|garch", "impute_future", "impute forgets the t tails, and holds today's volatility"),
    ("t aggregate", "nowcast", "nowcast forgets the t tails"),
    ("t aggregate", "backtest", "nowcast forgets the t tails, and the backtest does not"),
    ("garch ragged", "news", "at a ragged end, news has another volatility than the forecast"),
    ("t", "recursion", "one chi-square scales a whole path"),
    ("garch prior", "recursion", "one chi-square scales a whole path"),
    ("ragged rank|fixed", "parameter_uncertainty", "the correction of sigma moves the centre"),
    ("prior_order", "refit_units", "a refit keeps the old data's prior"),
    ("prior rank|conditional|fixed|exog_mean", "refit_units", "a refit keeps the old data's prior"),
    ("alone !prior !ols !hrk", "refit_far_units", "a refit only starts from the old estimate"),
]
