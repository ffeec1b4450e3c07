//! The example programs in `sql/`.

use crate::support::database;

fn output(program: &str) -> Vec<String> {
    crate::support::output(&database(""), program)
}

#[test]
fn payroll() {
    assert_eq!(
        output(include_str!("../../sql/payroll.sql")),
        [
            "Ann is well paid for the toy department",
            "Cy went from 6000 to 5500",
            "rule big_rise: aborted: too much for Bob",
            "Bob 3000",
        ]
    );
}

#[test]
fn ledger() {
    let refusal = "rule balanced: aborted: more postage is out of balance";
    assert_eq!(
        output(include_str!("../../sql/ledger.sql")),
        [refusal, "capital -100", "cash 94.7", "stamps 5.3"]
    );
}

#[test]
fn allocation() {
    let expected = ["filled 2,3,4", "short bolt 6", "filled 1,3,4", "left bolt 1", "left nut 0"];
    assert_eq!(output(include_str!("../../sql/allocation.sql")), expected);
}

#[test]
fn fibonacci() {
    assert_eq!(
        output(include_str!("../../sql/fibonacci.sql")),
        ["10 55", "50 12586269025", "90 2880067194370816120"]
    );
}

#[test]
fn manners() {
    assert_eq!(
        output(include_str!("../../sql/manners.sql")),
        ["1 Ada", "2 Dan", "3 Cleo", "4 Finn", "5 Bea", "6 Eli"]
    );
}

#[test]
fn monitoring() {
    assert_eq!(
        output(include_str!("../../sql/monitoring.sql")),
        [
            "1001 machine 1 started roughly",
            "1004 alarm 1 confirmed",
            "1014 machine 1 is noisy",
            "1014 alarm 2 cancelled",
            "1044 alarm 3 went unanswered",
            "1061 machine 1 is quiet",
            "0 alarms are left",
        ]
    );
}
