//! Reading scripts: encodings, line ends, streaming.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use crate::sandbox::{Sandbox, script, utf16};

const SCRIPT: &str = "-- première\n.nullvalue é\nselect null, hex('a\nb');\n# note\nselect '😀'\n";
const PRINTED: &str = "é|610A62\n😀\n";

#[test]
fn scripts_run_however_an_editor_saved_them() {
    let marked = format!("\u{feff}{SCRIPT}");
    for bytes in [
        SCRIPT.into(),
        marked.clone().into(),
        SCRIPT.replace('\n', "\r\n").into(),
        SCRIPT.replace('\n', "\r").into(),
        utf16(&marked.replace('\n', "\r\n"), u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(SCRIPT, u16::to_le_bytes),
    ] {
        let sandbox = Sandbox::new();
        sandbox.write("a.sql", &bytes);
        assert_eq!(sandbox.feed(&[], &bytes).ok(), PRINTED);
        assert_eq!(sandbox.feed(&[], ".read a.sql").ok(), PRINTED);
    }
}

#[test]
fn characters_survive_the_edges_of_buffers() {
    let text = format!("\u{feff}select length('{}');", "é😀a".repeat(30_000));
    assert_eq!(script(&text).ok(), "90000\n");
    assert_eq!(script(utf16(&text, u16::to_le_bytes)).ok(), "90000\n");
}

#[test]
fn a_script_stops_where_it_stops_being_utf8() {
    let sandbox = Sandbox::new();
    sandbox.write("a.sql", b"select 1;\nselect 2\n, 'caf\xe9';\nselect 3;\n");
    let run = sandbox.feed(&[], ".read a.sql");
    assert!(run.stderr.contains("--> a.sql:3:1"), "{run:?}");
    assert_eq!(run.failed("not UTF-8"), "1\n");
    assert_eq!(sandbox.feed(&[], ".read --encoding windows-1252 a.sql").ok(), "1\n2|café\n3\n");
}

#[test]
fn a_dot_inside_a_statement_or_comment_is_no_command() {
    assert_eq!(
        script("select\n.5, '\n.quit\n# x';\n/*\n.quit\n*/\n.print end").ok(),
        "0.5|\n.quit\n# x\nend\n"
    );
}

#[test]
fn a_script_that_reads_itself_fails() {
    let sandbox = Sandbox::new();
    sandbox.write("a.sql", ".read a.sql");
    sandbox.feed(&[], ".read a.sql").failed("scripts nest more than 25 deep");
}

#[test]
fn each_statement_is_answered_before_the_next_is_read() {
    let sandbox = Sandbox::new();
    let mut command = sandbox.command(&[]);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut answers = BufReader::new(child.stdout.take().unwrap()).lines();
    for number in ["1", "2"] {
        writeln!(child.stdin.as_mut().unwrap(), "select {number};").unwrap();
        assert_eq!(answers.next().unwrap().unwrap(), number);
    }
    assert!(child.wait().unwrap().success());
}

#[test]
fn a_closed_pipe_ends_the_shell_quietly() {
    let sandbox = Sandbox::new();
    let endless =
        "with recursive n(i) as (values (1) union all select i + 1 from n) select i from n";
    let mut command = sandbox.command(&[":memory:", endless]);
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let first = BufReader::new(child.stdout.take().unwrap()).lines().next();
    assert_eq!(first.unwrap().unwrap(), "1");
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), &output.stderr[..]), (Some(141), &b""[..]));
}
