"""A rule or a materialized view shows nothing that the application's authorizer denies."""

import pytest

import ariel

each_verdict = pytest.mark.parametrize("verdict", [ariel.SQLITE_DENY, ariel.SQLITE_IGNORE])


@pytest.fixture(params=["same connection", "new connection"])
def staff(request, tmp_path):
    db = ariel.connect(tmp_path / "staff.db", isolation_level=None)
    db.executescript("""
        create table emp(id integer primary key, name, salary); create table note(v);
        insert into emp values (1, 'Ann', 900);
        create materialized view payroll as select sum(salary) as total from emp;
        create materialized view doubled as select 2 * total as total from payroll;
        create materialized view names as select name from emp;
        create view shown as select * from payroll;
        define rule rich if emp.salary > 1000 then append note (emp.id);
        define rule named if emp.name = 'Bob' then append note (emp.id);
        define rule costly if payroll.total > 5000 then append note (0);
        define rule idle if emp.salary > 0 then append note (emp.salary);
        deactivate rule idle; delete from note;
    """)
    if request.param == "new connection":
        db.close()
        db = ariel.connect(tmp_path / "staff.db", isolation_level=None)
    yield db
    db.close()


def hide_salary(db, verdict=ariel.SQLITE_DENY):
    hidden = (ariel.SQLITE_READ, "emp", "salary")
    db.set_authorizer(lambda *request: verdict if request[:3] == hidden else ariel.SQLITE_OK)


def assert_denied(db, sql):
    with pytest.raises(ariel.DatabaseError, match=r"emp\.salary is prohibited") as denied:
        db.execute(sql).fetchall()
    assert denied.value.sqlite_errorcode == ariel.SQLITE_AUTH
    db.set_authorizer(None)
    assert db.execute("select * from note").fetchall() == []


@each_verdict
@pytest.mark.parametrize(
    "sql",
    [
        "select * from payroll",
        "select count(*) from payroll",
        "select * from doubled",
        "select * from shown",
        "retrieve (payroll.total)",
        "insert into note select total from payroll",
        "append note (payroll.total)",
        "create table copy as select * from payroll",
        "create temp table copy as select * from payroll",
    ],
)
def test_a_view_is_read_only_by_those_who_may_read_its_sources(staff, sql, verdict):
    hide_salary(staff, verdict)
    assert staff.execute("select * from names").fetchall() == [("Ann",)]
    assert_denied(staff, sql)


def test_a_cached_statement_follows_the_authorizer(staff):
    assert staff.execute("select * from payroll").fetchall() == [(900,)]
    hide_salary(staff)
    assert_denied(staff, "select * from payroll")
    assert staff.execute("select * from payroll").fetchall() == [(900,)]


@pytest.mark.parametrize("begin", ["", "begin"])
@pytest.mark.parametrize("target", ["note", "aside", "emp(name)"])
def test_a_function_within_a_write_is_held_to_the_same(staff, target, begin):
    staff.execute("create temp table aside(v)")
    read = lambda view: staff.execute(f"select * from {view}").fetchone()[0]  # noqa: E731
    staff.create_function("peek", 1, read)
    hide_salary(staff)
    staff.execute(begin)
    with pytest.raises(ariel.OperationalError, match="raised exception"):
        staff.execute(f"insert into {target} values (peek('payroll'))")
    staff.execute(f"insert into {target} values (peek('names'))")
    assert staff.in_transaction == bool(begin)


@each_verdict
@pytest.mark.parametrize("rule", ["rich", "named", "costly"])
def test_why_shows_no_denied_column(staff, rule, verdict):
    assert staff.execute(f"why rule {rule}").fetchall()
    hide_salary(staff, verdict)
    assert_denied(staff, f"why rule {rule}")


@each_verdict
@pytest.mark.parametrize(
    "sql",
    [
        "define rule spy if emp.salary > 0 then append note (1)",
        "define rule spy if emp.id > 0 then append note (emp.salary)",
        "define rule spy if payroll.total > 0 then append note (1)",
        "define or replace rule named if emp.id > 0 then abort emp.salary",
        "create rule spy after insert on note begin update note set v = "
        "(select salary from emp); end",
        "create assertion spy check (not exists (select * from emp where salary > 5000))",
        "create materialized view spy as select salary from emp",
        "activate rule idle",
    ],
)
def test_no_rule_is_defined_over_a_denied_column(staff, sql, verdict):
    before = [(rule.text, rule.state) for rule in staff.rules()]
    hide_salary(staff, verdict)
    assert_denied(staff, sql)
    assert [(rule.text, rule.state) for rule in staff.rules()] == before


def test_rules_that_are_there_run_for_everyone(staff):
    hide_salary(staff)
    staff.execute("define rule fine on append emp then append note (emp.name)")
    staff.execute("insert into emp values (2, 'Cy', 2000)")
    assert set(staff.execute("select v from note")) == {(2,), ("Cy",)}
    staff.set_authorizer(None)
    assert staff.execute("select * from payroll").fetchall() == [(2900,)]
