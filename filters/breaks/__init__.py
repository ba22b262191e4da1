"""States that take small steps, and now and then a large one: a break.

law         the three rules, and the mixture of Gaussians that stands in for each
indicators  moves among the breaks and their parameters, with the path integrated out
leaps       moves of several breaks at once
steps       the path given the breaks, under the exact rule
online      the mixture Kalman filter
"""
