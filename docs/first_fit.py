"""What do 100 cheap, noisy rows add to 10 costly ones? The paper's sine case, on ten designs."""

import numpy as np

import jaxmfgp as mf

designs = [mf.problems.sine.sample((100, 10), seed=seed) for seed in range(10)]
test = mf.problems.sine.test_set(1000)

print("Mean over 10 designs       error (RMS)   inside the 95% interval")
for label, first_level in [("10 costly rows alone", 1), ("with 100 cheap rows", 0)]:
    errors, inside = [], []
    for levels in designs:
        p = mf.fit(levels[first_level:]).predict(test.x)
        lower, upper = p.interval(0.95)
        errors.append(np.sqrt(np.mean((p.mean - test.truth) ** 2)))
        inside.append(np.mean((lower <= test.truth) & (test.truth <= upper)))
    print(f"{label:27}{np.mean(errors):<14.3f}{np.mean(inside):.2f}")
