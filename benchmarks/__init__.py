"""These are einkorn's benchmarks. Run `python -m benchmarks --help` from the top of the checkout.

Nothing is imported here, since a trial of the baseline can load only the groups that keep to the
public interface.
"""
