"""Imported by the fork server alone, so that each worker starts with all this done."""

import gc
from importlib import import_module

from preservation.processes import calm_collector

calm_collector()
for module in ("pool",):
    import_module(f"preservation.worker.{module}")
gc.freeze()
