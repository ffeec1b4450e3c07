"""The Python in the manual and the README prints what its ``-->`` lines show."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]


def examples(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL))


@pytest.mark.parametrize(
    "page", ["README.md", "docs/python.md", "docs/live.md", "docs/subscriptions.md"]
)
def test_the_examples(page, capsys):
    code = examples(page)
    exec(code, {})
    shown = re.findall(r"# --> (.*)", code)
    assert shown and capsys.readouterr().out.splitlines() == shown


def test_the_example_of_a_test(pytester):
    code = examples("docs/python.md")
    pytester.makepyfile(code[code.index("def test_") :])
    pytester.makeini("[pytest]\nariel_rules = schema.sql rules.sql")
    schema = "create table account(id, owner, balance)"
    rules = "define rule solvent if account.balance < 0 then abort"
    pytester.makefile(".sql", schema=schema, rules=rules)
    pytester.runpytest_subprocess().assert_outcomes(passed=1)
