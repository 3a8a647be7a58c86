# The stand-in allows 300 calls a minute and a burst of 10. The smaller burst here leaves room
# for calls that are delayed on their way and arrive together.
routing:
  rate_limits:
    frontier: {max_concurrent: 4, per_minute: 300, burst: 3, tokens_per_minute: 50000}
