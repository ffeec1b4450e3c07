//! Row rules, assertions and materialized views in the shell's commands.

use crate::sandbox::{Sandbox, script};

const TABLES: &str = "CREATE TABLE sale(id integer primary key, shop text, amount decimal(8, 2));
CREATE TABLE log(what);
";

/// As `.schema` prints them.
const RULES: &str =
    "create materialized view takings as select shop, sum(amount) as total from sale group by shop;
create materialized view grand as select sum(total) as total from takings;
create materialized view shops as select shop from sale;
deactivate rule shops;
CREATE UNIQUE INDEX one_shop on takings(shop);
create rule noted after insert on sale
begin
  insert into log values (case when new.amount > 0 then 'sold;' end);
  insert into log values (new.id);
end;
create rule \"on hold\" deferred after delete on sale begin insert into log values ('define'); end;
deactivate rule \"on hold\";
create assertion positive check (not exists (select * from sale where amount < 0));
create assertion few check ((select count(*) from sale) < 3);
deactivate rule few;
";

const SALES: &str = "insert into sale values (1, 'n', 0.1), (2, 's', 0.2);\n";

#[test]
fn the_schema_is_the_script_that_made_it() {
    assert_eq!(script(format!("{TABLES}{RULES}.schema")).ok(), format!("{TABLES}{RULES}"));
}

#[test]
fn the_schema_has_a_view_after_those_that_it_reads() {
    let run = script(
        "create table t(a);
         create materialized view upper as select a from t;
         create materialized view lower as select a from t;
         create or replace materialized view upper as select a from lower;\n.schema %er",
    );
    assert_eq!(
        run.ok(),
        "create materialized view lower as select a from t;
create materialized view upper as select a from lower;\n"
    );
}

#[test]
fn the_schema_of_a_table_has_its_row_rules() {
    let printed = script(format!("{TABLES}{RULES}.schema sale")).ok();
    let heads = printed.lines().filter(|line| line.starts_with("create"));
    let names: Vec<_> = heads.map(|line| line.split(' ').nth(2).unwrap()).collect();
    assert_eq!(names, ["noted", "\"on"]);
}

#[test]
fn a_dump_restores_every_form_and_fires_nothing() {
    let sandbox = Sandbox::new();
    sandbox.feed(&["old.db"], format!("{TABLES}{RULES}{SALES}")).ok();
    let dump = sandbox.run(&["old.db", ".dump"]).ok();
    assert_eq!(sandbox.feed(&["new.db"], &dump).ok(), "");
    assert_eq!(sandbox.run(&["new.db", ".dump"]).ok(), dump);
    assert_eq!(sandbox.run(&["new.db", ".schema"]).ok(), format!("{TABLES}{RULES}"));
    let work = "insert into sale values (3, 'n', 0.4); delete from sale where id = 1;
        select * from grand; select count(*) from log; select count(*) from shops; check rules;";
    assert_eq!(sandbox.feed(&["new.db"], work).ok(), "0.6\n6\n0\n");
    sandbox.run(&["new.db", "update sale set amount = -1"]).failed("rule positive");
    sandbox.run(&["new.db", "delete from takings"]).failed("maintained");
}

#[test]
fn a_dump_of_data_leaves_views_to_their_queries() {
    let sandbox = Sandbox::new();
    sandbox.feed(&["old.db"], format!("{TABLES}{RULES}{SALES}")).ok();
    let data = sandbox.run(&["old.db", ".dump --data-only"]).warned("whole .dump");
    let restored = script(format!("{TABLES}{RULES}{data}select * from grand;"));
    assert_eq!(restored.ok(), "0.3\n");
}

#[test]
fn listings_traces_and_dry_runs_show_every_form() {
    let run = script(format!(
        "{TABLES}{RULES}.tables\n.mode list\n.trace on\ninsert into sale values (1, 'n', 2);
.trace off\n.dryrun update sale set amount = -1\n.rules %p%"
    ));
    assert_eq!(
        crate::sandbox::without_times(&run.ok()),
        "grand    log      sale     shops    takings
-- append sale(id = 1, shop = 'n', amount = 2)
--   fire takings
--     append takings(shop = 'n', total = 2)
--       fire grand (after takings)
--         replace grand(total = 2), was total = NULL
--   fire noted on new(id = 1, shop = 'n', amount = 2)
replace sale(id = 1, shop = 'n', amount = -1), was amount = 2
replace takings(shop = 'n', total = -1), was total = 2
replace grand(total = -1), was total = 2
fire takings
fire grand (after takings)
fire positive on sale(id = 1, shop = 'n', amount = -1)
refused: rule positive: aborted: assertion failed: not exists (select * from sale where amount < 0)
shops|default_rules|inactive|0|1|0|0|0|
positive|default_rules|active|0|1|1|0|0|
"
    );
}

#[test]
fn replacing_a_view_warns_of_no_trigger_of_ariels() {
    let run = script(
        "create table t(g, v);
         create materialized view m as select g, v from t;
         create materialized view sums as select g, sum(v) from m group by g;
         insert into t values (1, 1);
         guard on;
         create or replace materialized view m as select g, v + 1 as v from t;
         select * from sums;",
    );
    assert_eq!(run.ok(), "1|2\n");
}
