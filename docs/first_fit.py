"""What do 100 cheap, noisy rows add to 10 costly ones? The paper's sine case."""

import jaxmfgp as mf

cheap, costly = mf.problems.sine.sample((100, 10))
test = mf.problems.sine.test_set()

print("On 10,000 new points       error (RMS)   width of the 95% interval")
for label, levels in [("10 costly rows alone", [costly]), ("with 100 cheap rows", [cheap, costly])]:
    p = mf.fit(levels).predict(test.x)
    error, (lower, upper) = ((p.mean - test.truth) ** 2).mean() ** 0.5, p.interval(0.95)
    print(f"{label:27}{error:<14.3f}{(upper - lower).mean():.2f}")
