//! `.import`.

use crate::sandbox::{Run, Sandbox, utf16};

const TABLE: &str = "create table p(id integer primary key, name text, pay real);";
const PLAIN: &str = "id,name,pay\n1,Ann,1250.5\n2,\"Müller, Bob\",980\n";
const ROWS: &str = "1,'Ann',1250.5\n2,'Müller, Bob',980.0\n";

/// Imports into `p` after `setup`, and prints what `p` then holds.
fn import_after(setup: &str, options: &str, file: impl AsRef<[u8]>) -> Run {
    let sandbox = Sandbox::new();
    sandbox.write("in.csv", file);
    sandbox.feed(&[], format!("{setup}\n.import {options} in.csv p\n.mode quote\nselect * from p;"))
}

fn import(file: impl AsRef<[u8]>) -> Run {
    import_after(TABLE, "", file)
}

/// Imports into a new table, and prints its definition and rows.
fn create(file: impl AsRef<[u8]>) -> Run {
    let sandbox = Sandbox::new();
    sandbox.write("in.csv", file);
    sandbox.feed(&[], ".bail on\n.import in.csv p\n.schema\n.mode quote\nselect * from p;")
}

#[test]
fn the_same_rows_come_from_every_way_of_saving_them() {
    let tabs = "\u{feff}id\tname\tpay\r\n1\tAnn\t1250.5\r\n2\tMüller, Bob\t980\r\n";
    for file in [
        PLAIN.into(),
        format!("\u{feff}{PLAIN}").into(),
        PLAIN.replace('\n', "\r\n").into(),
        PLAIN.replace('\n', "\r").into(),
        PLAIN.replace('\n', "\n\n  \n,,\n").into(),
        PLAIN.replace('\n', ",\n").into(),
        PLAIN.trim_end().into(),
        format!("sep=,\n{PLAIN}").into(),
        utf16(tabs, u16::to_le_bytes),
        utf16(tabs, u16::to_be_bytes),
        "id;name;pay\n1;Ann;1.250,5\n2;Müller, Bob;980\n".into(),
        "id;name;pay\n1;Ann;1\u{a0}250,50\n2;Müller, Bob;980\n".into(),
        "id,name,pay\n1,Ann,\"1,250.5\"\n2,\"Müller, Bob\",9.8E+2\n".into(),
        "PAY , Name, ID\n1250.5, Ann , 1\n980, \"Müller, Bob\" , 2\n".into(),
        "1|Ann|1250.5\n2|Müller, Bob|980\n".into(),
    ] {
        let file: Vec<u8> = file;
        assert_eq!(import(&file).ok(), ROWS, "{}", String::from_utf8_lossy(&file));
    }
}

#[test]
fn a_guess_is_a_warning() {
    let latin = b"id,name,pay\n1,Ann,1250.5\n2,\"M\xfcller, Bob\",980\n";
    assert_eq!(import(latin).warned("in.csv:3: not UTF-8, so read as windows-1252"), ROWS);
    let titled = format!("Payroll, March\n\n{PLAIN}");
    assert_eq!(import(titled).warned("in.csv:1: skipped \"Payroll\""), ROWS);
    let wider = "id,name,pay,note\n1,Ann,1250.5,x\n2,\"Müller, Bob\",980,y\n";
    assert_eq!(import(wider).warned("in.csv:1: left out \"note\""), ROWS);
    let serial = import_after("create table p(day date);", "", "day\n45306\n");
    assert_eq!(serial.warned("in.csv:2: 45306 in column day may be"), "45306\n");
}

#[test]
fn a_fault_names_its_line_and_nothing_is_imported() {
    for (file, error) in [
        ("id,name,pay\n1,a,1\n\n2,b\n", "in.csv:4: expected 3 fields"),
        ("id,name,pay\n1,\"a\nb\",1\n2,b,1,x\n", "in.csv:4: expected 3 fields"),
        ("id,name,pay\r1,a,1\r2,b,n/a\r", "in.csv:3: \"n/a\" in column pay is not a number"),
        ("id,name,pay\n1,a,1\n2,\"b,1\n3,c,1\n", "in.csv:3: a quote opens here and never closes"),
        ("id,name,pay\n1,\"a\"b,1\n", "in.csv:2: text follows a closing quote"),
        ("id,name,pay\n1,a,1\n1,b,2\n", "in.csv:3: UNIQUE constraint failed"),
        ("id,nmae,pay\n1,a,1\n", "in.csv:1: p has no column \"nmae\" (did you mean name?)"),
        ("id,name,NAME\n1,a,b\n", "in.csv:1: the header names \"NAME\" twice"),
        ("no,who,sum\n1,a,1\n", "is not a number; if this is a header, use --skip"),
        ("id;name;pay\n1;a;1.250\n", "in.csv:2: the mark in \"1.250\" could start decimals"),
        ("id;name;pay\n1;a;1.5\n2;b;2,5\n", "in.csv:3: \"2,5\" needs a decimal comma"),
        ("1;a,b;2,5\n", "in.csv:1: fields could end at ',' or at ';'"),
        ("", "in.csv:1: the file has no rows"),
        ("PK\x03\x04", "this is a workbook"),
    ] {
        assert_eq!(import(file).failed(error), "");
    }
    let stray = ["id,name,pay\n1,é,1\n".as_bytes(), b"2,\xe9,1\n"].concat();
    let named = import_after(TABLE, "--encoding utf-8", stray);
    assert_eq!(named.failed("in.csv:3: this line is not UTF-8"), "");
    let unmarked = utf16("id,name,pay\n1,a,1\n", u16::to_le_bytes);
    assert_eq!(import(&unmarked).failed("in.csv:1: this line is not UTF-8 text; name its"), "");
    assert_eq!(import_after(TABLE, "--encoding utf-16le", unmarked).ok(), "1,'a',1.0\n");
}

#[test]
fn options_settle_what_is_ambiguous() {
    let cyrillic = b"id,name,pay\n1,\xcf\xf0\xe8\xe2\xe5\xf2 \xec\xe8\xf0,1\n";
    assert_eq!(import_after(TABLE, "--encoding cp1251", cyrillic).ok(), "1,'Привет мир',1.0\n");
    assert_eq!(import_after(TABLE, "--decimal comma", "1;a;1.250").ok(), "1,'a',1250.0\n");
    assert_eq!(import_after(TABLE, "--decimal point", "1;a;1.250").ok(), "1,'a',1.25\n");
    assert_eq!(import_after(TABLE, "--separator ;", "1;a,b;2,5").ok(), "1,'a,b',2.5\n");
    assert_eq!(import_after(TABLE, "--csv --skip 1", "x,y,z\n1,a;b;c,2").ok(), "1,'a;b;c',2.0\n");
    assert_eq!(import_after(&format!("{TABLE}\n.separator #"), "", "1#a#2").ok(), "1,'a',2.0\n");
    let temporary = import_after("", "--schema temp", "a\nx\n");
    assert_eq!(temporary.ok(), "'x'\n");
}

#[test]
fn text_is_kept_and_an_empty_number_is_null() {
    let run = import("id,name,pay\n1,\" '); drop table p; -- \",\n2,,0\n3,\"a\"\"b\",1\n");
    assert_eq!(run.ok(), "1,' ''); drop table p; -- ',NULL\n2,'',0.0\n3,'a\"b',1.0\n");
    let whole_lines = import_after("create table p(line text);", "", "a;b\nc;d\n");
    assert_eq!(whole_lines.ok(), "'a;b'\n'c;d'\n");
}

#[test]
fn a_missing_table_is_created_with_numbers_only_where_nothing_is_lost() {
    let run = create(
        "n;pay;zip;phone;serial;\"a\"\"b\"\n1;2,5;00501;555 123 456;12345678901234567890;x\n",
    );
    assert_eq!(
        run.ok(),
        r#"CREATE TABLE "p"("n" NUMERIC, "pay" NUMERIC, "zip" TEXT, "phone" TEXT, "serial" TEXT, "a""b" TEXT);
1,2.5,'00501','555 123 456','12345678901234567890','x'
"#
    );
    assert!(create("n\n1\n2\nn/a\n").warned("in.csv:4: column n is TEXT").ends_with("'n/a'\n"));
    assert!(create("Staff\na,b\nx,y\n").warned("in.csv:1: skipped").ends_with(";\n'x','y'\n"));
    assert!(create("a,A\nx,y\n").warned("named column 2 A_2").contains("\"A_2\" TEXT"));
    create("a,b\nx,y,z\nx,y,z\n").failed("in.csv:1: this line has fewer fields than line 2");
}

#[test]
fn a_failed_import_creates_no_table_and_keeps_the_transaction() {
    let sandbox = Sandbox::new();
    sandbox.write("in.csv", format!("a\n{}\n", "x".repeat(100_000)));
    let input = "pragma max_page_count = 5;\n.import in.csv p\n.tables";
    assert_eq!(sandbox.feed(&[], input).failed("in.csv:2: database or disk is full"), "5\n");
    let open = format!("{TABLE} begin; insert into p values (2, 'Cy', 1);");
    assert_eq!(import_after(&open, "", PLAIN).failed("in.csv:3: UNIQUE"), "2,'Cy',1.0\n");
}

#[test]
fn an_import_is_one_transition() {
    let setup = "create table p(amount int);
        define rule balanced if (select total(amount) from p) != 0 then abort 'unbalanced';";
    assert_eq!(import_after(setup, "", "amount\n5\n-5\n").ok(), "5\n-5\n");
    assert_eq!(import_after(setup, "", "amount\n5\n-4\n").failed("unbalanced"), "");
}

#[test]
fn csv_output_imports_to_the_same_rows() {
    let input = "create table a(x text, y real); create table b(x text, y real);
        insert into a values (' a ', 0.1 + 0.2), ('\"', null), ('x' || char(13, 10) || ';', -1e100);
        .headers on\n.mode csv\n.once a.csv\nselect * from a;\n.import a.csv b\n.headers off
        select count(*) from (select * from a intersect select * from b);";
    assert_eq!(Sandbox::new().feed(&[], input).ok(), "3\r\n");
}

#[test]
fn a_code_page_is_detected_with_a_warning_or_named_without_one() {
    for (label, name) in [
        ("windows-1252", "José Müller, São João"),
        ("windows-1250", "Lech Wałęsa, Łódź"),
        ("windows-1251", "Иван Петрович"),
        ("windows-1253", "Αθήνα, Ελλάδα"),
        ("windows-1254", "Ayşe Yılmaz"),
        ("Shift_JIS", "東京都のみなさん"),
    ] {
        let file = format!("id,name,pay\n1,\"{name}\",2\n");
        let encoding = encoding_rs::Encoding::for_label(label.as_bytes()).unwrap();
        let bytes = encoding.encode(&file).0;
        let row = format!("1,'{name}',2.0\n");
        assert_eq!(import(&bytes).warned(&format!("in.csv:2: not UTF-8, so read as {label}")), row);
        assert_eq!(import_after(TABLE, &format!("--encoding {label}"), &bytes).ok(), row);
    }
}

fn import_dates(options: &str, dates: &[&str]) -> Run {
    let lines: Vec<_> = dates.iter().map(|date| format!("\"{date}\"\n")).collect();
    import_after("create table p(day date);", options, format!("day\n{}", lines.concat()))
}

#[test]
fn a_date_that_can_be_read_only_one_way_is_read() {
    for dates in [
        ["2026-03-14", "2026-4-2"],
        ["2026/03/14", "2026.04.02"],
        ["20260314", "20260402"],
        ["14 Mar 2026", "2-APR-2026"],
        ["March 14th, 2026", "Thu, 2 April 2026"],
        ["14.03.2026", "02.04.2026"],
        ["14-3-2026", "2/4/2026"],
        ["3/14/2026", "4/2/2026"],
    ] {
        assert_eq!(import_dates("", &dates).ok(), "'2026-03-14'\n'2026-04-02'\n", "{dates:?}");
    }
    for (written, read) in [
        ("03/03/2026", "2026-03-03"),
        ("2026-03", "2026-03"),
        ("9:05", "09:05"),
        ("3/14/2026 2:05 PM", "2026-03-14 14:05"),
        ("2026-03-14 12:05:09 am", "2026-03-14 00:05:09"),
        ("14.03.2026 9:05:00", "2026-03-14 09:05:00"),
        ("2026-03-14T09:05:00.250Z", "2026-03-14T09:05:00.250Z"),
        ("2026-03-14 09:05:00-05:30", "2026-03-14 09:05:00-05:30"),
        ("2026-03-14 09:05:00+01", "2026-03-14 09:05:00+01:00"),
        ("Sat, 14 Mar 2026 09:05:00 GMT", "2026-03-14 09:05:00Z"),
    ] {
        assert_eq!(import_dates("", &[written]).ok(), format!("'{read}'\n"));
    }
    // A later value settles an earlier one, and each column has its own order.
    let file = "a,b\n01/02/2026,01/02/2026\n13/02/2026,02/13/2026\n";
    assert_eq!(
        import_after("create table p(a date, b datetime);", "", file).ok(),
        "'2026-02-01','2026-01-02'\n'2026-02-13','2026-02-13'\n"
    );
}

#[test]
fn any_other_date_is_refused() {
    let doubtful = ["2024-01-02", "01/02/2024"];
    import_dates("", &doubtful).failed(
        "in.csv:3: \"01/02/2024\" in column day could have its day or its month first; choose with --dates",
    );
    assert_eq!(import_dates("--dates dmy", &doubtful).ok(), "'2024-01-02'\n'2024-02-01'\n");
    assert_eq!(import_dates("--dates mdy", &doubtful).ok(), "'2024-01-02'\n'2024-01-02'\n");
    import_dates("", &["13/02/2024", "02/13/2024"])
        .failed("in.csv:3: \"02/13/2024\" in column day has its month first");
    for date in
        ["14/03/26", "2026-02-30", "2026-03-14 soon", "Mon 14 Mar 2026", "14.03.2026 25:00", "é:"]
    {
        assert_eq!(import_dates("", &[date]).failed("in column day is not a date"), "", "{date}");
    }
}

#[test]
fn a_row_of_empty_text_in_quotes_is_kept() {
    let pair = "create table p(a text, b text);";
    let file = "a,b\n\"\",\"\"\n,\n\"\"\nx,y\n,\"\"\n";
    assert_eq!(import_after(pair, "", file).ok(), "'',''\n'x','y'\n'',''\n");
    assert_eq!(import_after("", "", file).ok(), "'',''\n'x','y'\n'',''\n");
    assert_eq!(import_after(pair, "", "\"\",\"\"\n").ok(), "'',''\n");
    assert_eq!(
        import_after("create table p(a text);", "", "\"\"\n\nx\n\"\"").ok(),
        "''\n'x'\n''\n"
    );
}

#[test]
fn blanks_and_blank_rows_are_kept_on_request() {
    let table = "create table p(name text, pay real);";
    let file = "\nname, pay\r\n a\t, 1\r\n\r\n,\n  \n \"b,\" ,2 \n";
    for (options, rows) in [
        ("", "'a',1.0\n'b,',2.0\n"),
        ("--keep-blanks", "' a\t',1.0\n'b,',2.0\n"),
        ("--keep-blank-rows", "'a',1.0\n'',NULL\n'',NULL\n'',NULL\n'b,',2.0\n"),
        ("--keep-blanks --keep-blank-rows", "' a\t',1.0\n'',NULL\n'',NULL\n'  ',NULL\n'b,',2.0\n"),
    ] {
        assert_eq!(import_after(table, options, file).ok(), rows, "{options}");
    }
    let both = "--keep-blanks --keep-blank-rows";
    let lines = import_after("create table p(line text);", both, "\nif x:\n\n  y\n \n\n");
    assert_eq!(lines.ok(), "''\n'if x:'\n''\n'  y'\n' '\n''\n");
    assert_eq!(import_after("", both, "a,b\n x,1\n\n").ok(), "' x',1\n'',NULL\n");
}

#[test]
fn a_path_with_blanks_needs_quotes() {
    let sandbox = Sandbox::new();
    sandbox.write("in (1).csv", "a\nx\n");
    sandbox.feed(&[], ".import in (1).csv p").failed("a name with blanks needs quotes");
    assert_eq!(sandbox.feed(&[], ".import 'in (1).csv' p\nselect * from p").ok(), "x\n");
}
