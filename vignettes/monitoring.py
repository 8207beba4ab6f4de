# %% [markdown]
# # Watching an A/B test
#
# A shop tests a new checkout page for months. It adds 1 to the mean spend. On day 60 an update
# breaks it on phones, a third of the traffic, and its effect there falls to -1. Spending also
# drifts with the season. How soon would we know?

# %%
import numpy as np
import pandas as pd

from pycausal import Monitor

rng = np.random.default_rng(0)
days = pd.date_range("2026-01-01", periods=90)
day = np.repeat(np.arange(1, 91), 200)
visits = pd.DataFrame({"date": days[day - 1], "new_page": rng.integers(2, size=len(day))})
visits["phone"] = (rng.random(len(day)) < 1 / 3).astype(int)
visits["age"] = rng.integers(18, 70, len(day))
effect = np.where((day >= 60) & (visits.phone == 1), -1, 1)
usual = 20 + 0.05 * visits.age + 2 * np.sin(day / 10)
visits["spend"] = usual + effect * visits.new_page + rng.normal(0, 3, len(day))

# %% [markdown]
# The first 30 days are the baseline. They fit the outcome model, and set the threshold for one
# false alarm in about a year. The chance of the new page is known.

# %%
baseline = visits[visits.date <= days[29]]
monitor = Monitor("spend ~ new_page | phone + age", baseline, time="date", propensity=0.5, arl=365)
monitor.update(visits[visits.date == days[30]]).round({"statistic": 2, "threshold": 2})

# %% [markdown]
# A nightly job would load the monitor, give it the day's rows, and save it.

# %%
monitor.save("checkout.monitor")
for date in days[31:]:
    monitor = Monitor.load("checkout.monitor")
    monitor.update(visits[visits.date == date])
    monitor.save("checkout.monitor")

result = monitor.result()
result.plot()
print(result)

# %% [markdown]
# Day 60 is 1 March. The alarm comes within days, gives the direction, and points at phones. The
# season raised none, because it moves both arms alike. After the alarm the detector takes the new
# effect as normal, and watches for the next change.
#
# An alarm says that the effect changed, and its date and place are best guesses. The true change in
# the mean effect is -2/3. The days that set off the alarm overstate it, and the later ones do not.
# For the effect on phones alone, fit `dr_cate` with `by="phone"` on those later days.
