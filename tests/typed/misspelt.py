"""Mistakes that mypy must flag, each on its own line. Never run."""

import varma

y = varma.datasets.us_macro()
fit = varma.fit(y)
model, forecast, test = fit.model, fit.forecast(4), varma.backtest(y, start="2000")
states = varma.fit_state_space(y, lambda: varma.StateSpace(1, 1, 1), {})

varma.fit(y, noise="studnet")  # type: ignore[arg-type]
varma.fit(y, trend="cc")  # type: ignore[arg-type]
varma.fit(y, rank="atuo")  # type: ignore[arg-type]
varma.fit(y, prior="minesota")  # type: ignore[arg-type]
varma.fit(y, method="exatc")  # type: ignore[arg-type]
varma.fit(y, exog_in="means")  # type: ignore[arg-type]
varma.fit(y, transform="logdiff")  # type: ignore[arg-type]
varma.fit(y, starts="thorugh")  # type: ignore[arg-type]
varma.fit(y, cov="robsut")  # type: ignore[arg-type]
varma.fit(y, aggregate={"a": "maen"})  # type: ignore[dict-item]
varma.fit_ar(y, ic="hqic")  # type: ignore[arg-type]
varma.fit_ar(y, method="yule_walker")  # type: ignore[arg-type]
varma.hrk(y, mean="smaple")  # type: ignore[arg-type]
varma.select_order(y, ic="bci")  # type: ignore[arg-type]
varma.select_kronecker(y, trend="cc")  # type: ignore[arg-type]
varma.rank_test(y, exog_in="equations")  # type: ignore[arg-type]
varma.backtest(y, start="2000", benchmarks=["randomwalk"])  # type: ignore[list-item]
varma.read_table("a.csv", decimal=";")  # type: ignore[arg-type]
varma.read_fred("a.csv", frequency="quaterly")  # type: ignore[arg-type]
varma.Condition("a", 2.0, average="year")  # type: ignore[arg-type]
varma.Restrictions("a").dominates("a", "b", "2000", over="all")  # type: ignore[arg-type]
varma.Template.pattern(sigma="diag")  # type: ignore[arg-type]
varma.Likelihood(fit.template, y, "exatc")  # type: ignore[arg-type]
varma.StateSpace(1, 1, 1, init="difuse")  # type: ignore[arg-type]
model.aggregate(3, "maen")  # type: ignore[arg-type]
model.irf(8, "generalised")  # type: ignore[arg-type]
model.loglik(y, "exatc")  # type: ignore[arg-type]
model.forecast(y, 4, "concentrated")  # type: ignore[arg-type]
fit.irf(8, bands="boostrap")  # type: ignore[arg-type]
fit.irf(8, "choleski")  # type: ignore[arg-type]
fit.irf(8, size="unti")  # type: ignore[arg-type]
fit.fevd(8, resample="wlid")  # type: ignore[arg-type]
fit.structural_shocks("longrun")  # type: ignore[arg-type]
fit.historical_decomposition(bands="delta")  # type: ignore[arg-type]
fit.forecast(4, shocks="choleski")  # type: ignore[arg-type]
fit.with_cov("hc")  # type: ignore[arg-type]
fit.news(y).average("A")  # type: ignore[arg-type]
forecast.average("year")  # type: ignore[arg-type]
states.irf(8, bands="bootstrap")  # type: ignore[arg-type]
states.model.irf(8, "long_run")  # type: ignore[arg-type]
test.diebold_mariano("a", "b", loss="square")  # type: ignore[arg-type]
test.plot(score="rsme")  # type: ignore[arg-type]

# The types last through loading, selecting, and results that may be None.
varma.load("a.varma").forcast(4)  # type: ignore[attr-defined]
varma.load("a.varma").irf(8, bands="boostrap")  # type: ignore[arg-type]
fit.irf(8).sel(step=0, variable="a", shock="b").plot()  # type: ignore[attr-defined]
fit.irf(8).lower.to_fame()  # type: ignore[union-attr]
fit.plot_roots().set_titel("a")  # type: ignore[attr-defined]
fit.forecast(4, level=True)  # type: ignore[call-arg]
