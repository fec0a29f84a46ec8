"""Imported by the fork server alone, so that each worker starts with all this done."""

import gc
from importlib import import_module

from preservation.worker.processes import calm_collector

calm_collector()
import_module("preservation.worker.pool")
gc.freeze()
