"""Every test that wuc offers, run on simulated studies in which its null hypothesis is true."""
