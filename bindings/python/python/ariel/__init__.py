"""The standard ``sqlite3`` module's interface, with Ariel's rules behind it.

>>> import ariel as sqlite3
>>> db = sqlite3.connect(":memory:")
>>> db.load_rules("create table t(v); define rule positive if t.v < 0 then abort 'negative'")
>>> db.execute("insert into t values (?)", [-1])
Traceback (most recent call last):
ariel.Abort: rule positive: aborted: negative
"""

from . import dbapi2 as dbapi2
from ._errors import Abort as Abort
from ._errors import RuleWarning as RuleWarning
from ._live import Live as Live
from ._live_rows import Edit as Edit
from ._native import Change as Change
from ._native import Delivery as Delivery
from ._native import is_internal as is_internal
from ._reports import DryRun as DryRun
from ._reports import Firing as Firing
from ._reports import Match as Match
from ._reports import Notification as Notification
from ._reports import Record as Record
from ._reports import RowEvent as RowEvent
from ._reports import Rule as Rule
from ._reports import RuleChange as RuleChange
from ._reports import SlowRule as SlowRule
from ._reports import Step as Step
from ._rules import Clock as Clock
from .dbapi2 import *
