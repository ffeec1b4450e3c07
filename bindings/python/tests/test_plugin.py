"""The pytest plugin, in a project of its own."""


def test_fixtures_failures_and_the_report(pytester):
    pytester.makeini("[pytest]\nariel_rules = rules.sql")
    pytester.makefile(
        ".sql",
        rules="""
            create table t(v);
            define rule positive if t.v < 0 then abort;
            define rule tell on append t if t.v = 7 then call tell(t.v);
            define rule forgotten on delete t then abort;
        """,
    )
    pytester.makepyfile("""
        import pytest

        told = []

        @pytest.fixture
        def ariel_connection(ariel_connection):
            ariel_connection.procedure("tell")(told.append)
            return ariel_connection

        def test_refusal(ariel_db):
            ariel_db.dry_run("insert into t values (-1)").assert_refused_by("positive")
            ariel_db.clock.advance(86400)
            assert str(ariel_db.clock.now()) == "2000-01-02 00:00:00+00:00"

        def test_that_fails(ariel_db):
            ariel_db.execute("insert into t values (7)")
            assert told == []
    """)
    result = pytester.runpytest_subprocess("-W", "error")
    result.assert_outcomes(passed=1, failed=1)
    result.stdout.fnmatch_lines(
        [
            "*Ariel's events and firings*",
            "append t(v = 7)",
            "fire tell on t(v = 7)",
            "*Ariel: 2 of 3 rules fired*",
            "no test fired forgotten",
        ]
    )
