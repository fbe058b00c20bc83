"""Fit the paper's sine case from 100 cheap and 10 costly rows, and score it on new points."""

import jaxmfgp as mf

model = mf.fit(mf.problems.sine.sample((100, 10)))
test = mf.problems.sine.test_set()
scores = mf.metrics.score(model.predict(test.x), test.observed, truth=test.truth)
print(model, end="\n\n")
print(f"Q2 {scores.q2:.3f}, 95% interval covers {scores.picp:.1%}, IAE {scores.iae_pi:.3f}")
