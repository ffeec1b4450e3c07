//! The output modes.

use crate::sandbox::{Sandbox, script};

const QUERY: &str = r#"select 1 as id, 'a,"b"' as note, 2.0 as r union all select 20, '漢', null"#;

#[track_caller]
fn assert_mode(mode: &str, expected: &[&str]) {
    let expected = expected.join("\n") + "\n";
    let by_flag = Sandbox::new().run(&["-header", &format!("-{mode}"), ":memory:", QUERY]);
    assert_eq!(by_flag.ok(), expected);
    let by_command = script(format!(".headers on\n.mode {mode}\n{QUERY};\nselect 1 where 0;"));
    let row_end = if mode == "csv" { "\r\n" } else { "\n" };
    assert_eq!(by_command.ok(), expected.replace('\n', row_end));
}

#[test]
fn separated_modes() {
    assert_mode("list", &["id|note|r", r#"1|a,"b"|2.0"#, "20|漢|"]);
    assert_mode("tabs", &["id\tnote\tr", "1\ta,\"b\"\t2.0", "20\t漢\t"]);
    assert_mode("csv", &["id,note,r", r#"1,"a,""b""",2.0"#, r#"20,"漢","#]);
    assert_mode("quote", &["'id','note','r'", r#"1,'a,"b"',2.0"#, "20,'漢',NULL"]);
}

#[test]
fn json_and_line_modes() {
    let objects = [r#"[{"id":1,"note":"a,\"b\"","r":2.0},"#, r#"{"id":20,"note":"漢","r":null}]"#];
    assert_mode("json", &objects);
    let first = "   id = 1\n note = a,\"b\"\n    r = 2.0";
    assert_mode("line", &[first, "", "   id = 20\n note = 漢\n    r = "]);
}

#[test]
fn aligned_modes_count_display_width() {
    let rows = [r#"| 1  | a,"b" | 2.0 |"#, "| 20 | 漢    |     |"];
    let header = "| id | note  |  r  |";
    let rule = "+----+-------+-----+";
    assert_mode("table", &[rule, header, rule, rows[0], rows[1], rule]);
    assert_mode("markdown", &[header, "|----|-------|-----|", rows[0], rows[1]]);
    assert_mode(
        "column",
        &["id  note   r  ", "--  -----  ---", r#"1   a,"b"  2.0"#, "20  漢        "],
    );
    assert_mode(
        "box",
        &[
            "┌────┬───────┬─────┐",
            "│ id │ note  │  r  │",
            "├────┼───────┼─────┤",
            "│ 1  │ a,\"b\" │ 2.0 │",
            "│ 20 │ 漢    │     │",
            "└────┴───────┴─────┘",
        ],
    );
}

#[test]
fn insert_mode_quotes_names_and_values() {
    let run =
        script(".mode insert 'my table'\n.headers on\nselect 'it''s' as \"order\", x'00' as b;");
    assert_eq!(run.ok(), "INSERT INTO \"my table\"(\"order\",b) VALUES('it''s',X'00');\n");
}

#[test]
fn cells_keep_their_shape_whatever_they_hold() {
    let run = script(".mode table\nselect 'a' || char(10) || 'b' || char(27) as x;");
    assert_eq!(run.ok(), "+-------+\n|   x   |\n+-------+\n| a     |\n| b\\x1b |\n+-------+\n");
    let run = script(".mode markdown\nselect 'a|<b' || char(10) as x;");
    assert_eq!(run.ok().lines().last(), Some("| a\\|\\<b<br> |"));
}

#[test]
fn json_is_valid_for_every_value() {
    let run = script(".mode json\nselect char(0, 10, 92) as \"\"\"\", x'ff' as b, -1e999 as i;");
    assert_eq!(run.ok(), concat!(r#"[{"\"":"\u0000\n\\","b":"ÿ","i":-9.0e+999}]"#, "\n"));
}

#[test]
fn csv_tells_empty_text_from_null_and_quotes_the_separator() {
    let run =
        Sandbox::new().run(&["-csv", "-separator", ";", ":memory:", "select '', null, 'a;b'"]);
    assert_eq!(run.ok(), "\"\";;\"a;b\"\n");
}

#[test]
fn reals_print_as_sqlite_casts_them() {
    for real in ["1.0 / 3", "0.1 + 0.2", "1e100", "1e15", "1.5e-7", "-1e999"] {
        let line = script(format!("select {real}, cast({real} as text);")).ok();
        let (printed, cast) = line.trim_end().split_once('|').unwrap();
        assert_eq!(printed, cast);
    }
}

#[test]
fn a_pipe_gets_data_unchanged() {
    assert_eq!(script("select char(27, 13, 0) || 'x';").ok(), "\x1b\r\0x\n");
}

#[test]
fn mode_reports_itself_and_refuses_the_unknown() {
    assert_eq!(
        script(".mode\n.mode col\n.mode").ok(),
        "current output mode: list\ncurrent output mode: column\n"
    );
    script(".mode fancy").failed("unknown mode fancy; the modes are box, column");
}
