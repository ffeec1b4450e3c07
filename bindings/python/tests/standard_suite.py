"""Runs CPython's own tests of ``sqlite3`` against this package, and prints what fails.

It takes the standard module's place for the whole process, and so has a process to itself.
"""

import json
import sys
import unittest

import ariel

sys.modules["sqlite3"] = ariel
sys.modules["sqlite3.dbapi2"] = ariel.dbapi2
# The suite's first line of output names it. Python 3.14 has dropped it, and we never had it.
ariel.version = "none"

suite = unittest.defaultTestLoader.loadTestsFromName("test.test_sqlite3")
result = unittest.TextTestRunner().run(suite)
failed = {getattr(test, "test_case", test).id() for test, _ in result.failures + result.errors}
print(
    json.dumps({"run": result.testsRun, "skipped": len(result.skipped), "failed": sorted(failed)})
)
