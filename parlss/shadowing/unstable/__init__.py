"""The unstable part of the response, which shadowing misses."""
